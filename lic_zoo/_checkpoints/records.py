"""Finding a checkpoint's file from a path, a run's folder, a URL or a name, without PyTorch.

A name refers to a record of pretrained weights: lic_zoo's, CompressAI's or a plugin's.
"""

import functools
import json
import os
import pkgutil
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from lic_zoo._checkpoints.native import read_header
from lic_zoo._checkpoints.remote import fetch, is_url
from lic_zoo._recipe.catalog import list_recipes, weights_owner
from lic_zoo._registry.discovery import entry_points
from lic_zoo._registry.registry import CORE
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import suggest
from lic_zoo.errors import CheckpointError, LicError, LicWarning

DEFAULT_MODEL = "lite"
"""The included weights that are used if none are named, as `recipe` or `recipe@version`."""

BEST = "best.safetensors"
LAST = "last.safetensors"

_FOLDER = Path(__file__).parents[1] / "weights"
_SUFFIXES = (".safetensors", ".pth", ".pt", ".tar", ".ckpt")
_SMALL_SIBLINGS = {"mlicv2": "mlicv2-small", "mlicv2+": "mlicv2-small+"}


@dataclass(frozen=True)
class Weights:
    """A record that describes one set of pretrained weights.

    To provide weights from your own package, add an entry point in the group `lic_zoo.weights` that
    refers to a `Weights` record or to a list of them.

    Attributes:
        recipe: The name of the recipe, as passed to `build_model(recipe, pretrained=True)`.
        version: The name of this set of weights, such as `v1`, `perceptual` or `mse-3`.
            `pretrained=True` selects the highest version of the form `vN`.
        source: The checkpoint's path, or an `https://` or `hf://` URL. A URL is downloaded only
            when these weights are requested.
        lmbda: The λ that the weights were trained for, or the range of a variable-rate model. It is
            used if the checkpoint does not record λ.
        metric: The distortion metric that the weights were trained for.
        licence: The licence of the weights.
        paper: A link to the paper or page that describes the weights.
        sha256: The SHA-256 hash of the download in hexadecimal, or a prefix of it. With None, the
            download is not verified.
        identity: The model's identity, as `lic-zoo info` prints it. It lets `decode` tell which
            download a `.lic` file needs, and use that download if it is already cached.
        quantizer: The quantizer to encode with by default. With None, the checkpoint's recipe
            decides.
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
        """The name that `load_model` and `--model` accept, as `recipe@version`."""
        return f"{self.recipe}@{self.version}"


def _load_entry_point(target: str, provider: str) -> list[Weights]:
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
    """Return the records that come with lic_zoo, without importing any plugin."""
    found = []
    for fields in json.loads((_FOLDER / "index.json").read_text(encoding="utf-8")):
        if not is_url(fields["source"]):
            fields["source"] = _FOLDER / fields["source"]
        if isinstance(fields["lmbda"], list):
            fields["lmbda"] = tuple(fields["lmbda"])
        found.append(Weights(**fields))
    return tuple(found)


@functools.cache
def records() -> tuple[tuple[str, Weights], ...]:
    """Return (package, record) for all weights. This imports the packages that provide weights."""
    found = [(CORE, record) for record in own_records()]
    for point in entry_points():
        if point.group == "weights":
            found += [(point.provider, r) for r in _load_entry_point(point.target, point.provider)]
    return tuple(found)


def list_weights() -> list[Weights]:
    """Return a `Weights` record for each set of named pretrained weights, including plugins'."""
    return [record for _, record in records()]


def is_shipped(path: Path) -> bool:
    """Return True if the file is one of the checkpoints inside the lic_zoo package."""
    return path.parent == _FOLDER


def versions(recipe: str) -> dict[str, Weights]:
    """Return a recipe's weights by version. If two packages provide a version, the first wins."""
    for name in dict.fromkeys([recipe.strip().lower(), weights_owner(recipe)]):
        matches = [record for record in list_weights() if record.recipe.lower() == name]
        if matches:
            return {record.version: record for record in reversed(matches)}
    return {}


def _newest(recipe: str, known: dict[str, Weights]) -> Weights:
    """Return the highest version. lic_zoo's own come first, so a plugin cannot change a default."""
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
    """Return the record of `DEFAULT_MODEL`, without importing any plugin."""
    recipe, _, version = DEFAULT_MODEL.partition("@")
    ours = {record.version: record for record in own_records() if record.recipe == recipe}
    return ours[version] if version else _newest(recipe, ours)


def pretrained_hint() -> str:
    """Return a sentence, for error messages, that lists the recipes with installed weights."""
    local = {record.recipe for record in list_weights() if not is_url(record.source)}
    names = sorted(local | {name for name in list_recipes() if weights_owner(name) in local})
    return f"These recipes come with trained weights: {', '.join(names)}."


def find(recipe: str, version: bool | str) -> Weights:
    """Return the record of a recipe's weights. `version=True` selects the newest."""
    known = versions(recipe)
    if not known:
        sibling = _SMALL_SIBLINGS.get(recipe.strip().lower())
        difference = "narrower versions of its context models, on another transform"
        hint = f" '{sibling}' has {difference}." if sibling else ""
        raise CheckpointError(
            f"No trained weights ship for '{recipe}'.{hint} {pretrained_hint()} For other recipes, "
            "pass a checkpoint with weights= (--weights), either from `lic-zoo train` or published "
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
    if record.identity or is_url(record.source):
        return record.identity
    try:
        header = read_header(record.source)
    except LicError as cause:
        warnings.warn(f"The weights {record.name} are left out: {cause}", LicWarning, stacklevel=2)
        return None
    return header.identity if header else None


def with_identity(identity: bytes) -> Weights | None:
    """Return the record with this identity, or None. Plugins are imported only if necessary."""
    for source in (own_records, list_weights):
        for record in source():
            if _identity(record) == identity.hex():
                return record
    return None


class LocatedFile(NamedTuple):
    """A local checkpoint file.

    Attributes:
        path: The file.
        downloaded: True if the file is in a download cache.
        record: The `Weights` record, if the checkpoint was requested by name.
        recipe: The recipe's name in that request.
    """

    path: Path
    downloaded: bool = False
    record: Weights | None = None
    recipe: str = ""


def _run_checkpoint(folder: PathLike) -> Path | None:
    """Return a run's best checkpoint, or its last if it has not been validated yet."""
    paths = (Path(folder, name) for name in (BEST, LAST))
    return next((path for path in paths if os.path.isfile(path)), None)


def is_named(reference: PathLike) -> bool:
    """Return True for a `recipe[@version]` that has pretrained weights and is not also a file."""
    name = os.fspath(reference).partition("@")[0]
    return not os.path.isfile(reference) and bool(versions(name))


def is_checkpoint(reference: str) -> bool:
    """Return True if the text is a checkpoint's path or URL or a run's folder, not a recipe."""
    if reference.lower().endswith(_SUFFIXES) or is_url(reference):
        return True
    is_recipe = reference.strip().lower() in list_recipes()
    return not is_recipe and _run_checkpoint(reference) is not None


def locate_record(record: Weights, recipe: str) -> LocatedFile:
    """Return the local file of a record, and download it if necessary."""
    download = fetch(record.source, record.sha256) if is_url(record.source) else None
    return LocatedFile(download or Path(record.source), download is not None, record, recipe)


def locate(reference: PathLike) -> LocatedFile:
    """Return the local file for a path, a run's folder, a URL or a name such as `lite@v1`."""
    if is_url(reference) and (download := fetch(reference)):
        return LocatedFile(download, downloaded=True)
    name, _, version = os.fspath(reference).partition("@")
    run_checkpoint = _run_checkpoint(reference)
    if is_named(reference) and not (run_checkpoint and isinstance(reference, os.PathLike)):
        return locate_record(find(name, version or True), name)
    if run_checkpoint:
        return LocatedFile(run_checkpoint)
    if os.path.isdir(reference):
        raise CheckpointError(
            f"{reference} is a folder, but contains no {BEST} from a training run."
        )
    if not os.path.exists(reference) and name.lower() in list_recipes():
        find(name, True)  # This raises an error that lists the recipes with weights.
    return LocatedFile(Path(reference))
