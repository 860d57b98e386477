"""Trained weights that go by a name: ours, CompressAI's, and those that other packages offer."""

import functools
import json
import os
import pkgutil
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from lic_zoo._checkpoints.native import read_header
from lic_zoo._checkpoints.remote import is_address
from lic_zoo._recipe.catalog import list_recipes, weights_owner
from lic_zoo._registry.discovery import entry_points
from lic_zoo._registry.registry import CORE
from lic_zoo._utils.text import suggest
from lic_zoo.errors import CheckpointError, LicError, LicWarning

DEFAULT_RECIPE = "lite"

_FOLDER = Path(__file__).parents[1] / "weights"
_SMALL_SIBLINGS = {"mlicv2": "mlicv2-small", "mlicv2+": "mlicv2-small+"}


@dataclass(frozen=True)
class Weights:
    """One set of trained weights.

    A package offers its own through an entry point in the group `lic_zoo.weights`, which names one
    of these or a list of them.

    Attributes:
        recipe: The name that `build_model(..., pretrained=True)` takes.
        version: Such as `v1`. `pretrained=True` takes the highest of that form.
        source: A file, or an `https://` or `hf://` address, which is fetched when it is asked for.
        lmbda: The λ that they were trained for, or its range.
        metric: The distortion that λ weighs.
        licence: The terms of their use.
        paper: A link to what describes them.
        sha256: The start of a download's hash, in hexadecimal.
        identity: What `lic-zoo info` prints for them. With it, `decode` can tell which download a
            file needs, and use one that is in the cache.
        quantizer: The quantizer to encode with by default, in place of the one in the checkpoint.
    """

    recipe: str
    version: str
    source: str | os.PathLike[str]
    lmbda: float | tuple[float, float] | None = None
    metric: str = "mse"
    licence: str = ""
    paper: str = ""
    sha256: str | None = None
    identity: str | None = None
    quantizer: str | None = None

    @property
    def name(self) -> str:
        """What `load_model` and `--model` call them."""
        return f"{self.recipe}@{self.version}"


def _own() -> list[Weights]:
    records = []
    for fields in json.loads((_FOLDER / "index.json").read_text(encoding="utf-8")):
        if not is_address(fields["source"]):
            fields["source"] = _FOLDER / fields["source"]
        if isinstance(fields["lmbda"], list):
            fields["lmbda"] = tuple(fields["lmbda"])
        records.append(Weights(**fields))
    return records


def _offered(target: str, provider: str) -> list[Weights]:
    try:
        found = pkgutil.resolve_name(target)
        records = [found] if isinstance(found, Weights) else list(found)
        if not all(isinstance(record, Weights) for record in records):
            raise TypeError("it must name a lic_zoo.Weights, or a list of them")
    except (Exception, SystemExit) as cause:  # One broken package must not stop the others.
        warnings.warn(f"The weights of {provider} are left out: {cause}", LicWarning, stacklevel=2)
        return []
    return records


@functools.cache
def own_records() -> tuple[Weights, ...]:
    return tuple(_own())


@functools.cache
def records() -> tuple[tuple[str, Weights], ...]:
    """Return every record with its provider. This imports the packages that offer some."""
    found = [(CORE, record) for record in own_records()]
    for point in entry_points():
        if point.group == "weights":
            found += [(point.provider, r) for r in _offered(point.target, point.provider)]
    return tuple(found)


def list_weights() -> list[Weights]:
    """Return the record of every set of trained weights that goes by a name."""
    return [record for _, record in records()]


def is_shipped(path: Path) -> bool:
    return path.parent == _FOLDER


def versions(recipe: str) -> dict[str, Weights]:
    """Return a recipe's weights by version. Those of an earlier provider are never displaced."""
    for name in dict.fromkeys([recipe.strip().lower(), weights_owner(recipe)]):
        offers = [record for record in list_weights() if record.recipe.lower() == name]
        if offers:
            return {record.version: record for record in reversed(offers)}
    return {}


def _newest(recipe: str, known: dict[str, Weights]) -> Weights:
    """Return the first provider's highest version, so that no plugin replaces a default."""
    ours = {version: record for version, record in known.items() if record in own_records()}
    known = ours or known
    numbered = {
        int(version[1:]): r for version, r in known.items() if re.fullmatch(r"v\d+", version)
    }
    if numbered:
        return numbered[max(numbered)]
    if len(known) > 1:
        raise CheckpointError(
            f"'{recipe}' has several sets of weights. Name one, as in pretrained='{min(known)}' "
            f"or {recipe}@{min(known)}. Choose from: {', '.join(sorted(known))}."
        )
    return next(iter(known.values()))


def default_weights() -> Weights:
    """Return the newest `lite`, without importing any other package."""
    ours = {record.version: record for record in own_records() if record.recipe == DEFAULT_RECIPE}
    return _newest(DEFAULT_RECIPE, ours)


def with_weights() -> str:
    """Return a sentence that names the recipes whose weights need no download."""
    local = {record.recipe for record in list_weights() if not is_address(record.source)}
    names = sorted(local | {name for name in list_recipes() if weights_owner(name) in local})
    return f"These recipes come with trained weights: {', '.join(names)}."


def find(recipe: str, version: bool | str) -> Weights:
    known = versions(recipe)
    if not known:
        sibling = _SMALL_SIBLINGS.get(recipe.strip().lower())
        hint = f" '{sibling}' is the same design at a smaller size." if sibling else ""
        raise CheckpointError(
            f"No trained weights ship for '{recipe}'.{hint} {with_weights()} For others, give a "
            "checkpoint with weights= (--weights): one from `lic-zoo train`, or a file published "
            "by the model's authors."
        )
    if version is True:
        return _newest(recipe, known)
    if not isinstance(version, str) or version not in known:
        raise CheckpointError(
            f"'{recipe}' has no weights {version!r}. {suggest(str(version), known)}"
        )
    return known[version]


def _identity(record: Weights) -> str | None:
    if record.identity or is_address(record.source):
        return record.identity
    try:
        header = read_header(record.source)
    except LicError as cause:
        warnings.warn(f"The weights {record.name} are left out: {cause}", LicWarning, stacklevel=2)
        return None
    return header.identity if header else None


def with_identity(identity: bytes) -> Weights | None:
    """Return the weights that a `.lic` file names. Other packages are imported only if need be."""
    for source in (own_records, list_weights):
        for record in source():
            if _identity(record) == identity.hex():
                return record
    return None
