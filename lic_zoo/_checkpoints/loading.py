"""Reading a checkpoint of any supported format, and loading its tensors into a model."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from lic_zoo._checkpoints import foreign, native, records, remote
from lic_zoo._checkpoints.references import LocatedFile, locate
from lic_zoo._recipe.fields import validate
from lic_zoo._recipe.frozen import Defaults
from lic_zoo._recipe.migration import upgraded
from lic_zoo._recipe.schema import Recipe, resolve
from lic_zoo._registry import own_plugins, registry
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import some
from lic_zoo.errors import CheckpointError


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


def read_file(path: Path) -> Checkpoint:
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
    state = foreign.read_state(path)
    if imported := foreign.convert(state):
        return Checkpoint(
            str(path), dict(imported.recipe), imported.tensors, spelling=imported.spelling
        )
    if foreign.has_our_names(state):
        return Checkpoint(str(path), {}, state)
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
    return read_located(locate(reference))


def read_located(located: LocatedFile) -> Checkpoint:
    """Read a located checkpoint, and complete it from its `Weights` record if it has one."""
    try:
        checkpoint = read_file(located.path)
    except native.UnreadableFile as cause:
        if not located.downloaded:
            raise
        reason = str(cause).rstrip(".")
        raise CheckpointError(f"{reason}. {remote.discard_damaged(located.path)}") from cause
    if located.record is None:
        return checkpoint
    return with_record(checkpoint, located.record, located.recipe)


def with_record(checkpoint: Checkpoint, record: records.Weights, asked: str) -> Checkpoint:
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


def load_strictly(model: nn.Module, checkpoint: Checkpoint) -> None:
    """Load the tensors into the model. Raise if any is missing, unexpected or of another shape."""
    wanted, given = model.state_dict(), checkpoint.tensors
    spell = checkpoint.spelling or str
    faults = {
        "Missing": [spell(name) for name in wanted if name not in given],
        "Left over": [spell(name) for name in given if name not in wanted],
        "Of the wrong shape": [
            f"{spell(name)} is {list(given[name].shape)} and not {list(tensor.shape)}"
            for name, tensor in wanted.items()
            if name in given and given[name].shape != tensor.shape
        ],
    }
    if any(faults.values()):
        listed = " ".join(f"{fault}: {some(names)}." for fault, names in faults.items() if names)
        raise CheckpointError(
            f"{checkpoint.name} does not fit the recipe. {listed} To use the recipe in the file, "
            "do not name a recipe. To train from the parts that match, use warm_start= "
            "(--warm-start)."
        )
    model.load_state_dict(given)
