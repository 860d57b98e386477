# FORWARD
from torch import nn


def layers_of(part: nn.Module) -> dict[str, nn.Module]:
    """Return the layers whose weights have one column for each input channel."""
    return {
        name: layer
        for name, layer in part.named_modules()
        if isinstance(layer, nn.Linear) or (isinstance(layer, nn.Conv2d) and layer.groups == 1)
    }
