"""Loading the models that a user names, and making a `Setting` for each of their qualities."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lic_zoo._checkpoints.loading import Checkpoint
from lic_zoo._checkpoints.records import DEFAULT_RECIPE
from lic_zoo._codec.coding_options import CodingOptions
from lic_zoo._evaluation import compressai_models
from lic_zoo._evaluation.settings import Setting, model_setting
from lic_zoo._model.build import Overrides, build_from_checkpoint, load_named_model
from lic_zoo._model.model import Model
from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.limits import check_quality
from lic_zoo.errors import UsageError

QUALITIES = (15.0, 35.0, 55.0, 75.0)


def _is_name_or_path(member: object) -> bool:
    return isinstance(member, str | os.PathLike)


def models_by_label(models: Any, weights: PathLike | None) -> dict[str, list[Any]]:
    """Return the models of each curve, by the curve's label.

    A list inside a mapping forms one curve. In a plain list, each model is its own curve. None in
    the result stands for the default model.
    """
    if models is None:
        return {str(weights or DEFAULT_RECIPE): [None]}
    if isinstance(models, Mapping):
        curves = {
            str(label): list(value) if isinstance(value, list | tuple) else [value]
            for label, value in models.items()
        }
    elif isinstance(models, list | tuple):
        names = (str(m) if _is_name_or_path(m) else f"model {n}" for n, m in enumerate(models, 1))
        curves = {name: [member] for name, member in zip(names, models, strict=True)}
    else:
        curves = {str(models) if _is_name_or_path(models) else "model": [models]}
    if not curves or not all(curves.values()):
        raise UsageError("There is no model to measure: the mapping or one of its lists is empty.")
    return curves


def checkpoint_paths(curves: dict[str, list[Any]], weights: PathLike | None) -> list[PathLike]:
    """Return every argument that may be a checkpoint's path, so that no output overwrites it."""
    return [m for members in (*curves.values(), [weights]) for m in members if _is_name_or_path(m)]


@dataclass
class ModelSettings:
    """Loads models, and collects a `Setting` for each of their qualities."""

    weights: PathLike | None
    changes: Overrides
    qualities: Sequence[float] | None
    refine: int | None
    device: Any
    options: CodingOptions
    settings: list[Setting] = field(default_factory=list)
    first: tuple[Model, float | None] | None = None
    """The first lic_zoo model and its first quality, for the plot of the bit allocation."""

    def add(self, curve: str, members: list[Any]) -> None:
        for number, member in enumerate(members, 1):
            own_name = str(member) if _is_name_or_path(member) else f"model {number}"
            prefix = f"{own_name}, " if len(members) > 1 else ""
            if isinstance(member, str) and member.lower().startswith(compressai_models.PREFIX):
                for name, model in compressai_models.load_zoo_models(member).items():
                    self._add_compressai_model(curve, prefix + name, model)
            elif member is None or _is_name_or_path(member) or isinstance(member, Model):
                self._add_lic_zoo_model(curve, prefix, self._model(member))
            elif compressai_models.has_compressai_methods(member):
                self._add_compressai_model(curve, f"{prefix}fixed rate", member)
            else:
                raise UsageError(
                    f"'{curve}' contains a {type(member).__name__}. A model must be a lic_zoo "
                    "Model, an object with CompressAI's compress and decompress, a name or a "
                    "checkpoint."
                )

    def _model(self, member: Any) -> Model:
        if not isinstance(member, Model):
            model = load_named_model(member, self.weights, self.changes)
        elif self.changes:
            own = Checkpoint("The model", member.recipe, member.state_dict())
            model = build_from_checkpoint(own, None, self.changes).to(member.any_weight().device)
        else:
            model = copy.deepcopy(member) if self.device else member
        return model.to(choose_device(self.device)) if self.device else model

    def _add_lic_zoo_model(self, curve: str, prefix: str, model: Model) -> None:
        qualities: list[float | None] = [None]
        if model.rates.variable:
            qualities = list(dict.fromkeys(map(check_quality, self.qualities or QUALITIES)))
        self.first = self.first or (model, qualities[0])
        for quality in qualities:
            name = prefix + ("fixed rate" if quality is None else f"quality {quality:g}")
            self.settings.append(
                model_setting(curve, name, model, quality, self.refine, options=self.options)
            )

    def _add_compressai_model(self, curve: str, name: str, model: Any) -> None:
        device = choose_device(self.device) if self.device else None
        self.settings.append(compressai_models.compressai_setting(curve, name, model, device))
