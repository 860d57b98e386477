"""Graft a new context.

This goes from a new class to its BD-rate in under five minutes, and then takes as long again for a
second baseline. `pictures` is a folder of photographs, and `kodak` a folder to measure on.
"""

# %%
# The idea: tell each element how large the symbols are that have been decoded at and around its
# position. A context gets the `View`, which is all that the decoder holds, so it cannot look ahead.
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lic_zoo import build_model, evaluate, register, testing, train
from lic_zoo.interfaces import Context, Layout, View


@register("context", "nearby_size")
class NearbySize(Context):
    def __init__(self, layout: Layout) -> None:
        super().__init__()
        known = (layout.before(index + 1) for index in range(len(layout.slices)))
        self.layers = nn.ModuleList(nn.Conv2d(3 * channels, 48, 1) for channels in known)

    def width(self, index: int) -> int:
        return 48

    def forward(self, view: View) -> Tensor:
        # The earlier slices, and the half of this slice that the first pass has decoded.
        sizes = torch.cat([*view.symbols, view.anchor_symbols], 1).abs()
        near = F.avg_pool2d(4 * sizes, 3, stride=1, padding=1)
        far = F.avg_pool2d(2 * near, 3, stride=1, padding=1)
        return self.layers[view.index](torch.cat([sizes, near, far], 1).log1p())


testing.check("nearby_size")

# %%
# `lite-hyperprior` is a trained model without any context. The graft gives the new features columns
# of zeros in its heads, so the model starts out coding exactly as before.
graft = {"entropy_model.contexts.size": "nearby_size"}
grafted = build_model("lite-hyperprior", graft, warm_start="lite-hyperprior")


# %%
# Training moves the old weights too, so the unchanged model gets the same steps as a control.
def compare(base: str, grafted: nn.Module) -> None:
    models = {"control": build_model(base, pretrained=True), "grafted": grafted}
    for name, model in models.items():
        out = f"runs/{base}/{name}"
        models[name] = train(
            model, data="pictures", out=out, steps=200, freeze=["transform"], force=True
        )
    (result,) = evaluate("kodak", models, crop=256).bd_rates
    interval = [round(end, 2) for end in result["interval"] or ()]
    print(f"On {base}: {result['percent']:+.2f}% against the control, 95% interval {interval}")


compare("lite-hyperprior", grafted)

# %%
# A negative BD-rate means fewer bits, and an interval that excludes 0 means that the gain does not
# depend on the choice of test images. Now the same idea goes onto `lite`, which has the same
# transform. Its recurrent context reads those sizes already, so the idea has nothing to add.
# Neither run validates better than step 0, so both return the same codec, and the BD-rate is 0.
# An idea's gain always depends on its baseline. `lic-zoo study` repeats a comparison over seeds.
compare("lite", build_model("lite", graft, warm_start="lite"))
