"""Graft a new context.

This goes from a new class to its BD-rate in under ten minutes on two cores. `pictures` is a folder
of photographs, and `kodak` a folder to measure on.
"""

# %%
# The idea: tell each non-anchor how large the anchors around it are, channel by channel. A context
# gets the `View`, which is all that the decoder holds, so it cannot look ahead.
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo import build_model, evaluate, register, testing, train
from lic_zoo.interfaces import Context, Layout, View


@register("context", "nearby_size")
class NearbySize(Context):
    passes = (1,)  # It reads the anchors, so it serves the second pass.

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.slices = layout.slices
        self.gains = nn.ModuleList(nn.Conv2d(width, width, 1) for width in layout.slices)

    def width(self, index: int) -> int:
        return self.slices[index]

    def forward(self, view: View) -> Tensor:
        sizes = F.avg_pool2d(view.anchor_symbols.abs(), 3, stride=1, padding=1)
        return self.gains[view.index]((8 * sizes).log1p())


testing.check("nearby_size")

# %%
# The graft gives the new features columns of zeros in the trained heads.
lite = build_model("lite", pretrained=True)
grafted = build_model("lite", {"entropy_model.contexts.size": "nearby_size"}, warm_start=lite)

# %%
# Training moves the old weights too, so the unchanged model gets the same steps.
models = {"lite": lite}
for name, model in (("control", lite), ("grafted", grafted)):
    models[name] = train(model, data="pictures", out=name, steps=200, freeze=["transform"])

# %%
# The control gains nothing on the pictures that `lite` was trained on. The difference between the
# two rows is what the idea is worth: here nothing too, since the context of `lite` reads those
# sizes already. `lic-zoo study` repeats this over seeds, to show the noise.
for result in evaluate("kodak", models, crop=384).bd_rates:
    print(f"{result['curve']} against lite: {result['percent']:+.2f}%")
