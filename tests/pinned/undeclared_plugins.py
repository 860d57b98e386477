"""Context models that declare nothing, so version 0.3 chose their inputs from their code.

That version wrote the files in `plugins-0.3` with them. For each of RECIPES there are the weights,
the resolved recipe, and a `.lic` file with its decoded image.
"""

from torch import nn

import lic_zoo
from lic_zoo.interfaces import Context
from lic_zoo.layers import join


class Embedded(Context):
    """It read the embedding's features."""

    inputs = 1

    def __init__(self, layout):
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv2d(self.inputs * width, 2, 3, padding=1) for width in layout.slices
        )

    def width(self, index):
        return 2

    def forward(self, view):
        return self.layers[view.index](view.anchors)


class Raw(Embedded):
    """It read the raw slices."""

    inputs = 2

    def forward(self, view):
        return self.layers[view.index](join(view.anchors, view.anchor_symbols))


class Measured(Embedded):
    """It got measured spreads."""

    def forward(self, view):
        return self.layers[view.index](view.anchors / view.spreads[view.index])


def _normalised(view):
    return view.anchors / view.spreads[view.index]


class Ranked(Embedded):
    """It got the power law, because it reads the spreads in a helper."""

    def forward(self, view):
        return self.layers[view.index](_normalised(view))


def _recipe(*contexts, **fields):
    entropy_model = {
        "hyperprior": {"type": "strided", "channels": 4},
        "slices": 2,
        "checkerboard": True,
        "contexts": {name: name for name in contexts},
        "parameters": {"type": "pointwise", "hidden": [8], "relative": False},
    }
    transform = {"type": "gdn", "channels": 4, "latent_channels": 8}
    return {"transform": transform, "entropy_model": entropy_model | fields, "lmbda": 0.01}


RECIPES = {
    "embedding": _recipe("raw", "embedded", embedding={"type": "magnitude", "channels": 3}),
    # The embedding is as wide as the slices, so both inputs give the same tensor shapes.
    "equal-widths": _recipe("raw", "embedded", embedding={"type": "magnitude", "channels": 4}),
    "measured": _recipe("measured"),
    "ranked": _recipe("ranked"),
}


def register():
    for cls in (Embedded, Raw, Measured, Ranked):
        lic_zoo.register("context", cls.__name__.lower())(cls)
