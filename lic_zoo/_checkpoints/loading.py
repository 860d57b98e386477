"""Opening stored weights: our checkpoints of every version, other projects', and state dicts.

`read_checkpoint` gives a `Checkpoint` for any of them. `Checkpoint.resolve` gives the recipe under
which its weights compute what they did when they were saved.
"""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lic_zoo._checkpoints import native, records, remote
from lic_zoo._checkpoints.identity import same_network
from lic_zoo._recipe.components import create
from lic_zoo._recipe.compose import RecipeSource, Tree, compose
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.migration import (
    Defaults,
    close_choices,
    fit_to_stored,
    fit_to_tensors,
    upgraded,
)
from lic_zoo._recipe.schema import Recipe, check, resolve, source_name
from lic_zoo._registry import own_plugins, registry
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import some
from lic_zoo.errors import CheckpointError, ComponentError, LicWarning, UsageError
from lic_zoo.interfaces import Imported

Overrides = Sequence[tuple[str, Any]]

_STATE_KEYS = ("state_dict", "model_state_dict", "model", "network", "net")
_WRAPPERS = re.compile(r"^(module\.|_orig_mod\.)+|(?<=\.)_orig_mod\.")  # DataParallel, compile.
_PROFILER_COUNTS = ("total_ops", "total_params")  # The buffers that thop leaves in a model.
_MODEL_PREFIX = re.compile(r"(.+?\.)(?:entropy_model|entropy_bottleneck)\.")


@dataclass(frozen=True)
class Checkpoint:
    """A state dict with lic_zoo's key names, and the recipe that it belongs to.

    Attributes:
        name: The checkpoint's name in error messages.
        recipe: The stored recipe, upgraded to the current schema, or the recipe from an importer.
            It is empty for a plain state dict.
        tensors: The weights.
        providers: The package that provides each plugin component, by `kind:name`.
        defaults: The option defaults of the plugin components when the checkpoint was written.
        spelling: For an imported file, maps our key names to the file's, for error messages. It is
            None for lic_zoo's own checkpoints.
        trusted: True if the file ships with lic_zoo, so the model's size need not be checked.
        written: The recipe exactly as it was stored.
        quantizer: The default quantizer from the `Weights` record, if the record names one.
    """

    name: str
    recipe: dict[str, Any]
    tensors: Mapping[str, Tensor]
    providers: dict[str, str] = field(default_factory=dict)
    defaults: Defaults = field(default_factory=dict)
    spelling: Callable[[str], str] | None = None
    trusted: bool = False
    written: dict[str, Any] = field(default_factory=dict)
    quantizer: str | None = None

    def own_recipe(self) -> dict[str, Any]:
        """Return the recipe. Raise if it is absent, needs a missing plugin or refers to a file."""
        if not self.recipe:
            raise CheckpointError(
                f"{self.name} holds tensors but no recipe. Name the recipe: build_model(RECIPE, "
                "weights=FILE), or --model RECIPE --weights FILE."
            )
        installed = {f"{entry.kind}:{entry.name}" for entry in registry.entries()}
        for component, provider in self.providers.items():
            if component not in installed:
                hint = "Install that package, or import the script that registers it."
                raise CheckpointError(
                    f"{self.name} needs the component {component}, which came from {provider}. "
                    f"{own_plugins.hint_for_package(provider) or hint}"
                )
        if self.spelling is None:
            # Validation rejects `extends`, so a checkpoint cannot make us read other files.
            validate(Recipe, self.recipe, self.name)
        return self.recipe

    def resolve(
        self, recipe: RecipeSource | None, overrides: Overrides, fits: Callable[[Tree], bool]
    ) -> Recipe:
        """Return the recipe to load the weights into: `recipe`, or else the stored one.

        `fits` says whether the model of a composed recipe has the shapes of these tensors.
        """
        tree = self._own_tree(overrides) if recipe is None else self._named_tree(recipe, overrides)
        if not self.written:
            fit_to_tensors(tree, self.tensors)
        elif recipe is not None:
            fit_to_stored(tree, self.written, self.recipe)
        close_choices(tree, self.tensors, fits, bool(self.written))
        resolved = check(tree, self.name if recipe is None else source_name(recipe))
        # An importer's recipe may inherit λ through `extends`.
        span = (self.recipe if self.spelling is None else compose(self.recipe)).get("lmbda")
        span = list(span) if isinstance(span, tuple) else span
        given = resolved.model_dump(mode="json")["lmbda"]
        if self.recipe and span != given and list in (type(span), type(given)):
            variable = isinstance(span, list)
            kind = f"cover λ in {span}, chosen by quality" if variable else "have one λ"
            raise UsageError(f"These weights {kind}, so lmbda (--lambda) cannot be {given}.")
        return resolved

    def _own_tree(self, overrides: Overrides) -> Tree:
        """Return the stored recipe, with the record's quantizer unless that is overridden."""
        plain = compose(self.own_recipe(), overrides)
        if self.quantizer is None:
            return plain
        tree = compose(self.recipe, [("entropy_model.quantizer", self.quantizer), *overrides])
        named = (tree["entropy_model"] or {}).get("quantizer")
        return tree if isinstance(named, dict) and named.get("type") == self.quantizer else plain

    def _named_tree(self, recipe: RecipeSource, overrides: Overrides) -> Tree:
        """Return the user's recipe, with the stored fields that describe the weights."""
        stored = self.recipe
        facts = [key for key in stored if key in ("lmbda", "rate_offset", "metric")]
        base = stored.get("extends")
        if isinstance(base, str) and same_network(resolve(base), resolve(recipe, overrides)):
            facts = [key for key in stored if key != "extends"]  # An importer read these widths.
        return compose(recipe, [*((key, stored[key]) for key in facts), *overrides])

    def refuse_misfit(self, wanted: Mapping[str, torch.Size]) -> None:
        """Raise unless the tensors have exactly these names and shapes."""
        given, spell = self.tensors, self.spelling or str
        faults = {
            "Missing": [spell(name) for name in wanted if name not in given],
            "Left over": [spell(name) for name in given if name not in wanted],
            "Of the wrong shape": [
                f"{spell(name)} is {list(given[name].shape)} and not {list(shape)}"
                for name, shape in wanted.items()
                if name in given and given[name].shape != shape
            ],
        }
        if any(faults.values()):
            listed = " ".join(f"{kind}: {some(names)}." for kind, names in faults.items() if names)
            raise CheckpointError(
                f"{self.name} does not fit the recipe. {listed} To use the recipe in the file, "
                "do not name a recipe. To train from the parts that match, use warm_start= "
                "(--warm-start)."
            )


class _NumpyPlaceholder:
    """Replaces a NumPy value in a pickled checkpoint, so that unpickling runs no NumPy code."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


_NUMPY_GLOBALS: list[Any] = [
    (_NumpyPlaceholder, f"numpy.{name}")
    for core in ("core", "_core")
    for name in ("dtype", "ndarray", f"{core}.multiarray.scalar", f"{core}.multiarray._reconstruct")
]


def _read_pickle(path: PathLike) -> dict[Any, Tensor]:
    try:
        with open(path, "rb") as file, torch.serialization.safe_globals(_NUMPY_GLOBALS):
            content = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as cause:  # A damaged archive or pickle raises errors of many types.
        raise native.UnreadableFile(
            f"{path} is not a checkpoint that can be loaded safely: it is damaged, of another "
            "format, or holds objects other than tensors and plain data."
        ) from cause
    inner = [content.get(key) for key in _STATE_KEYS] if isinstance(content, dict) else []
    for candidate in (*inner, content):
        if isinstance(candidate, dict) and all(isinstance(t, Tensor) for t in candidate.values()):
            return candidate
    raise CheckpointError(f"{path} contains no 'state_dict' of tensors.")


def read_state(path: PathLike) -> dict[str, Tensor]:
    """Return a file's state dict, without the key prefixes and the buffers that tools add."""
    state = native.read_tensors(path) if native.is_safetensors(path) else _read_pickle(path)
    return {
        _WRAPPERS.sub("", str(name)): tensor
        for name, tensor in state.items()
        if str(name).rpartition(".")[2] not in _PROFILER_COUNTS
    }


def convert(state: Mapping[str, Tensor]) -> Imported | None:
    """Return the result of the first importer that recognises the state dict, or None.

    The built-in importers are tried first.
    """
    for entry in registry.entries():
        if entry.kind != "importer":
            continue
        try:
            imported = create("importer", {"type": entry.name}).convert(state)
        except CheckpointError:
            raise
        except Exception as cause:  # A broken importer must not stop the others.
            warnings.warn(f"The {entry} failed: {cause!r}", LicWarning, stacklevel=2)
            continue
        if imported is not None:
            if not isinstance(imported, Imported):
                raise ComponentError(f"The {entry} must return an Imported, or None.")
            return imported
    return None


def _recognised(name: str, state: Mapping[str, Tensor]) -> Checkpoint | None:
    """Return the checkpoint for a state dict with an importer's keys or with ours, or else None."""
    if imported := convert(state):
        return Checkpoint(name, dict(imported.recipe), imported.tensors, spelling=imported.spelling)
    ours = any(key.startswith("entropy_model.priors.") for key in state)
    if ours or {key.partition(".")[0] for key in state} >= {"transform", "entropy_model"}:
        return Checkpoint(name, {}, state)
    return None


def _inner_model(path: Path, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Return the tensors of the model inside a training module, such as one of Lightning's."""
    prefixes = sorted({match[1][:-1] for key in state if (match := _MODEL_PREFIX.match(key))})
    if len(prefixes) > 1:
        raise CheckpointError(
            f"{path} holds several models, under the keys {some(prefixes)}. Save the state dict of "
            "the one that you want in a file of its own."
        )
    prefix = f"{prefixes[0]}." if prefixes else ""
    return {key.removeprefix(prefix): t for key, t in state.items() if key.startswith(prefix)}


def _read_file(path: Path) -> Checkpoint:
    """Read a lic_zoo checkpoint, a file that an importer recognises, or a plain state dict."""
    if header := native.read_header(path):
        return Checkpoint(
            str(path),
            upgraded(header.recipe, header.schema, header.providers),
            native.read_tensors(path),
            header.providers,
            header.defaults,
            trusted=records.is_shipped(path),
            written=header.recipe,
        )
    state: Mapping[str, Tensor] = read_state(path)
    if found := _recognised(str(path), state):
        return found
    state = _inner_model(path, state)
    if found := _recognised(str(path), state):
        return found
    if hint := own_plugins.hint_for_keys(state):
        raise CheckpointError(f"{path} is a published checkpoint that needs a plugin. {hint}")
    importers = ", ".join(registry.list_components("importer"))
    raise CheckpointError(
        f"{path} is neither a lic_zoo checkpoint nor a published file that an installed importer "
        f"recognises ({importers}). Its first keys are: {some(list(state), 3)}."
    )


def read_checkpoint(reference: PathLike) -> Checkpoint:
    """Read a checkpoint from a file, a run's folder, a URL or a name such as `lite@v1`."""
    if not isinstance(reference, str | os.PathLike):
        raise CheckpointError(
            f"Weights must be given as a path or a name, not as {type(reference).__name__}."
        )
    return read_located(records.locate(reference))


def read_located(located: records.LocatedFile) -> Checkpoint:
    """Read a located checkpoint, and complete it from its `Weights` record if it has one."""
    try:
        checkpoint = _read_file(located.path)
    except native.UnreadableFile as cause:
        if not located.downloaded:
            raise
        reason = str(cause).rstrip(".")
        raise CheckpointError(f"{reason}. {remote.discard_damaged(located.path)}") from cause
    if located.record is None:
        return checkpoint
    return _with_record(checkpoint, located.record, located.recipe)


def _with_record(checkpoint: Checkpoint, record: records.Weights, asked: str) -> Checkpoint:
    """Complete a checkpoint with the recipe, λ, metric and quantizer in its `Weights` record.

    `asked` is the recipe that the user named. If that recipe only shares these weights, as
    `mlicv2-small+` does, its refiners and description replace those of the checkpoint.
    """
    recipe = dict(checkpoint.recipe)
    if not recipe:
        checkpoint = replace(checkpoint, spelling=str)
        recipe = {"extends": record.recipe}
    if recipe.get("lmbda") is None and record.lmbda is not None:
        span = list(record.lmbda) if isinstance(record.lmbda, tuple) else record.lmbda
        recipe |= {"lmbda": span, "metric": record.metric}
    if asked.lower() != record.recipe.lower():
        sibling = resolve(asked)
        recipe |= {"refiners": sibling.refiners, "description": sibling.description}
    return replace(checkpoint, recipe=recipe, quantizer=record.quantizer)
