"""Components that relied on the view and the defaults of version 0.2.

That version wrote the files in `plugins-0.2` with them: weights, a `.lic` file with its decoded
image, and a run of RECIPE that was interrupted. Each class has since had the edits that loading
those weights asks for.
"""

from torch import nn

import lic_zoo
from lic_zoo.components import PointwiseParameters, ThresholdSkip
from lic_zoo.interfaces import Context, Residual, Skip
from lic_zoo.layers import join

RECIPE = {
    "transform": {"type": "gdn", "channels": 4, "latent_channels": 8},
    "entropy_model": {
        "hyperprior": {"type": "strided", "channels": 4},
        "slices": 2,
        "checkerboard": True,
        "parameters": {"type": "pointwise", "hidden": [8]},
        "skip": {"type": "guided", "channels": 2},
        "rate_weight": 0.1,
    },
    "lmbda": 0.01,
}
WITH_PLUGINS = {
    "entropy_model.embedding": {"type": "magnitude", "channels": 3},
    "entropy_model.contexts": {"once": "once", "features": "features"},
    "entropy_model.parameters": "subclass",
    "entropy_model.residual": "earlier",
    "entropy_model.skip": "holder",
}


class Once(Context):
    """It ran in pass 0 alone, because `shared` was true."""

    ported_from_0_2 = True
    shared = True
    reads_raw_slices = False

    def __init__(self, layout):
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv2d(width + layout.hyper_channels, 4, 3, padding=1) for width in layout.slices
        )

    def width(self, index):
        return 4

    def forward(self, view):
        return self.layers[view.index](join(view.hyper, view.anchors))


class Features(Once):
    """It found the embedded features in `anchor_symbols`."""

    passes = (1,)


class Subclass(PointwiseParameters):
    ported_from_0_2 = True

    def __init__(self, layout, widths):
        super().__init__(layout, widths, hidden=(8,), relative=False)


class Earlier(Residual):
    """Its view was the one from before the pass."""

    ported_from_0_2 = True

    def __init__(self, layout, widths):
        super().__init__()

    def forward(self, view, features, values):
        return (values - (view.anchors - view.anchor_symbols) * view.known).tanh() / 2


class Holder(Skip):
    ported_from_0_2 = True

    def __init__(self, layout):
        super().__init__()
        self.rule = ThresholdSkip(layout, threshold=0.3)

    def forward(self, view, scale):
        return self.rule(view, scale)


def register():
    kinds = "context", "context", "parameters", "residual", "skip"
    for kind, cls in zip(kinds, (Once, Features, Subclass, Earlier, Holder), strict=True):
        lic_zoo.register(kind, cls.__name__.lower())(cls)
