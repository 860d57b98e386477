"""Builds the header of a checkpoint, and checks that the checkpoint will load again."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

from torch import Tensor, nn

from lic_zoo._checkpoints import native
from lic_zoo._checkpoints.identity import identity
from lic_zoo._network.network import Network, outline
from lic_zoo._recipe.components import BUILT_FROM, option_defaults
from lic_zoo._registry import registry
from lic_zoo._utils.text import some
from lic_zoo.errors import UsageError

_SMALL = 1024  # Tensors up to this size stay in float32: they are cheap, and may need it.


def halved(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the weights with all large tensors in float16."""
    return {
        name: tensor.half() if tensor.is_floating_point() and tensor.numel() > _SMALL else tensor
        for name, tensor in weights.items()
    }


def header(network: Network, weights: Mapping[str, Tensor], **training: Any) -> native.Header:
    """Return the metadata of a checkpoint. Its recipe has no losses, and names no folder."""
    recipe, stored = network.resolved, network.provenance.plugin_defaults
    entries = [registry.find(kind, node["type"]) for _, kind, node in recipe.nodes()]
    plugins = {f"{e.kind}:{e.name}": e for e in entries if e.provider != registry.CORE}
    defaults = {name: option_defaults(e) | stored.get(name, {}) for name, e in plugins.items()}
    schedule = PureWindowsPath(recipe.schedule).name  # This class knows both separators.
    return native.Header(
        recipe.model_dump(mode="json", exclude={"losses"}) | {"schedule": schedule},
        {name: entry.provider for name, entry in plugins.items()},
        identity(recipe, weights, defaults).hex(),
        training,
        defaults,
    )


def _same_module(found: object, expected: nn.Module) -> bool:
    """Compare by class name and options, because a notebook may have defined the class again."""
    wanted = vars(expected).get(BUILT_FROM)
    same_class = type(found).__qualname__ == type(expected).__qualname__
    return same_class and getattr(found, BUILT_FROM, wanted) == wanted


def refuse_if_altered(network: Network, weights: Mapping[str, Tensor]) -> None:
    """Raise if parts were replaced by hand, so that the recipe no longer describes the model."""
    expected = outline(network.resolved)
    modules = dict(network.named_modules())
    differing = [
        name
        for name, module in expected.named_modules()
        if name and not _same_module(modules.get(name), module)
    ]
    states = weights, expected.state_dict()
    ours, theirs = ({(name, tensor.shape) for name, tensor in state.items()} for state in states)
    differing += sorted({name for name, _ in ours ^ theirs})
    if network.entropy_model.recipe != network.resolved.entropy_model:
        differing.insert(0, "entropy_model")
    if differing:
        raise UsageError(
            f"The model no longer matches its recipe, so the file would not load. These differ: "
            f"{some(differing, 4)}. Build the combination as a recipe, with any class of your own "
            "registered, and copy the weights into it: new = build_model(recipe, overrides); "
            "new.load_state_dict(model.state_dict()). Or pass warm_start=model."
        )
