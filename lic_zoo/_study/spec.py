"""The fields of a study's YAML file, and the runs that it describes."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import xxhash
from pydantic import Field, field_validator

from lic_zoo._checkpoints import remote
from lic_zoo._recipe.catalog import is_path
from lic_zoo._recipe.fields import Fields, validate
from lic_zoo._recipe.yaml_text import read_yaml
from lic_zoo._training.schedule import BatchSize, Count, Side
from lic_zoo._utils.text import suggest
from lic_zoo.errors import RecipeError
from lic_zoo.options import Positive

Seed = Annotated[int, Field(ge=0, le=2**32)]
Quality = Annotated[float, Field(ge=1, le=100)]


class Study(Fields):
    base: str = Field(description="The name or path of the recipe that each variant changes.")
    variants: dict[str, dict[str, Any]] = Field(
        min_length=1,
        description="A mapping from each label to its recipe overrides. The first "
        "variant is the anchor for the BD-rates.",
    )
    warm_start: str | list[str] | None = Field(
        None,
        description="The checkpoint to start from, or a list with one for each of `lmbdas`. "
        "By default, training starts from random weights.",
    )
    freeze: list[str] = Field([], description="Parts of the model to freeze, such as `transform`.")
    steps: Count | None = Field(
        None, description="The number of steps of each run. By default it comes from the schedule."
    )
    seeds: list[Seed] = Field(
        [0], min_length=1, description="Each variant is trained once with each seed."
    )
    more_seeds: dict[str, list[Seed]] = Field(
        {}, description="Additional seeds for individual variants, by label."
    )
    lmbdas: list[Positive] = Field(
        [],
        description="For a fixed-rate recipe, the λ of each rate point. Each λ needs its own run.",
    )
    qualities: list[Quality] = Field(
        [],
        description="For a variable-rate recipe, the qualities to measure. An empty list "
        "means 15, 35, 55 and 75.",
    )
    schedule: str | None = Field(
        None, description="The name or path of a schedule. By default it is the recipe's schedule."
    )
    batch_size: BatchSize | None = Field(
        None, description="The batch size. By default it comes from the schedule."
    )
    learning_rate: Positive | None = Field(
        None, description="The first stage's learning rate. By default it comes from the schedule."
    )
    crop: Side | None = Field(
        None, description="The side of the crops in pixels. By default it comes from the schedule."
    )

    @field_validator("variants", mode="before")
    @classmethod
    def _blank_is_unchanged(cls, variants: Any) -> Any:
        if not isinstance(variants, dict):
            return variants
        return {label: {} if changes is None else changes for label, changes in variants.items()}

    @field_validator("freeze", mode="before")
    @classmethod
    def _one_part(cls, freeze: Any) -> Any:
        return [freeze] if isinstance(freeze, str) else freeze


@dataclass(frozen=True)
class Job:
    """One training run of a study."""

    label: str
    seed: int
    lmbda: float | None
    warm_start: str | None

    @property
    def folder(self) -> Path:
        """The folder of the run. It is named with the safe characters of the label, and a hash."""
        safe = re.sub(r"[^a-z0-9+]+", "-", self.label.lower()).strip("-")[:40] or "variant"
        digest = xxhash.xxh32_hexdigest(self.label.encode(errors="replace"))[:6]
        run = (
            f"seed-{self.seed}" if self.lmbda is None else f"seed-{self.seed}-lambda-{self.lmbda!r}"
        )
        return Path(f"{safe}-{digest}", run)

    def __str__(self) -> str:
        return f"{self.label}, seed {self.seed}" + (
            "" if self.lmbda is None else f", λ {self.lmbda:g}"
        )


def _beside(file: Path, reference: str) -> str:
    """Resolve a path relative to the study's file. Names and URLs are returned unchanged."""
    if remote.is_url(reference):
        return reference
    is_local = is_path(reference) or os.path.exists(file.parent / reference)
    return os.path.abspath(file.parent / reference) if is_local else reference


def read_study(file: Path) -> Study:
    study = validate(Study, read_yaml(file, text_keys=True), str(file))
    for label in study.more_seeds.keys() - study.variants.keys():
        raise RecipeError(
            f"{file}: more_seeds: '{label}' is not a variant. {suggest(label, study.variants)}"
        )
    if isinstance(study.warm_start, list) and len(study.warm_start) != len(study.lmbdas):
        raise RecipeError(
            f"{file}: warm_start lists {len(study.warm_start)} checkpoints for "
            f"{len(study.lmbdas)} values of lmbdas. Give one for each, or one for all."
        )
    if len(set(study.lmbdas)) < len(study.lmbdas):
        raise RecipeError(f"{file}: lmbdas has a value twice.")
    if is_path(study.base):
        study.base = _beside(file, study.base)
    if study.schedule and is_path(study.schedule):
        study.schedule = _beside(file, study.schedule)
    if isinstance(study.warm_start, list):
        study.warm_start = [_beside(file, start) for start in study.warm_start]
    elif study.warm_start:
        study.warm_start = _beside(file, study.warm_start)
    return study


def jobs_of(study: Study) -> list[Job]:
    lmbdas: list[float | None] = [*study.lmbdas] or [None]
    listed = study.warm_start
    starts = listed if isinstance(listed, list) else [listed] * len(lmbdas)
    return [
        Job(label, seed, lmbda, start)
        for label in study.variants
        for seed in dict.fromkeys([*study.seeds, *study.more_seeds.get(label, [])])
        for lmbda, start in zip(lmbdas, starts, strict=True)
    ]
