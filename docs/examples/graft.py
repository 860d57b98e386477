"""Graft a new context.

This example goes from a new class to its BD-rate in under five minutes on two CPU cores. It then
tries the same idea on a stronger baseline, which takes somewhat longer.
Put a few hundred photographs, each at least 256×256 pixels, in a folder named `pictures`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# The idea is to tell each element of the latent how large the decoded symbols at and around its
# position are. A context receives only the `View`, which holds what the decoder has at that point,
# so it cannot read undecoded values by mistake. `testing.check` tests the class's contract.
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
        self.layers = nn.ModuleList(nn.Conv2d(3 * channels, 96, 1) for channels in known)

    def width(self, index: int) -> int:
        return 96

    def forward(self, view: View) -> Tensor:
        # The earlier slices, and the half of this slice that the first pass has decoded.
        sizes = torch.cat([*view.symbols, view.anchor_symbols], 1).abs()
        near = F.avg_pool2d(4 * sizes, 3, stride=1, padding=1)
        far = F.avg_pool2d(2 * near, 3, stride=1, padding=1)
        return self.layers[view.index](torch.cat([sizes, near, far], 1).log1p())


testing.check("nearby_size")

# %%
# `lite-hyperprior` is a trained model without any context model. The graft connects the new
# features to its entropy parameter networks with weights of zero, so its output is unchanged.
graft = {"entropy_model.contexts.size": "nearby_size"}
grafted = build_model("lite-hyperprior", graft, warm_start="lite-hyperprior")


# %%
# Training also changes the old weights, so the unchanged model is trained too, as a control.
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
# A negative BD-rate means fewer bits. An interval that excludes 0 means that the gain does not
# depend on the choice of test images. Next, the same context is grafted onto `lite`, which has the
# same transform. The recurrent context model of `lite` already reads these magnitudes, so the new
# context adds nothing. If neither run improves on its validation loss at step 0, `train` returns
# the starting weights for both, and the BD-rate is exactly 0. The gain of an idea always depends on
# its baseline. To repeat a comparison with several seeds, use `lic-zoo study`.
compare("lite", build_model("lite", graft, warm_start="lite"))
