"""Write a distribution.

This example adds an asymmetric logistic distribution, whose two halves can have different widths.
Put some photographs of your own, each at least 256×256 pixels, in a folder named `pictures`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# A distribution defines two methods. `likelihood` uses PyTorch, and gives the rate in training.
# `cdf` is used to build the coding tables, so it uses the functions in `portable`, which give
# identical results on every machine. `extra` declares the parameters other than the mean and the
# scale. Here there is one, the skew, which is quantized to 9 values from -0.4 to 0.4. The model
# predicts the skew for every element, and its initial prediction is 0. Training uses the quantized
# values, so a grid must be fine enough for small changes to matter.
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lic_zoo import build_model, evaluate, portable, register, testing, train
from lic_zoo.interfaces import Distribution, Grid


@register("distribution", "lopsided")
class Lopsided(Distribution):
    extra = (Grid(-0.4, 0.4, 9),)

    def likelihood(
        self,
        offsets: Tensor,
        scale: Tensor,
        extra: Sequence[Tensor],
    ) -> Tensor:
        def below(x: Tensor) -> Tensor:
            return torch.sigmoid(2.5 * (x + extra[0] * x.abs()) / scale)

        return below(offsets + 0.5) - below(offsets - 0.5)

    def cdf(
        self,
        x: np.ndarray,
        scale: np.ndarray,
        extra: Sequence[np.ndarray],
    ) -> np.ndarray:
        return portable.sigmoid(2.5 * (x + extra[0] * np.abs(x)) / scale)


testing.check("lopsided")  # For example, `likelihood` must agree with `cdf`.

# %%
# With a skew of 0, this distribution equals the logistic that `lite` uses. After the warm start,
# the new model therefore gives the same results as `lite`. We then train only its entropy model.
# `force=True` replaces the earlier run if you run the cell again.
lite = build_model("lite", pretrained=True)
changes = {"entropy_model.distribution": "lopsided"}
model = build_model("lite", changes, warm_start=lite)
run = {"data": "pictures", "out": "runs/skew", "force": True}
model = train(model, steps=100, freeze=["transform"], **run)

# %%
# `evaluate` measures real files, which are entropy coded with the new distribution. A positive
# BD-rate means more bits than `lite`. The run below was too short to improve on its start, so the
# estimated rates are equal, and only the overhead of the files differs.
models = {"lite": lite, "lopsided": model}
print(evaluate("kodak", models, qualities=[35, 75], crop=256))
