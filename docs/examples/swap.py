"""Swap an entropy model.

This example combines the trained transform of `lite` with a small version of DCAE's entropy model,
and trains the new entropy model for a few minutes.
Put some photographs of your own, each at least 256×256 pixels, in a folder named `pictures`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# The warm start copies the weights of the transform and the hyperprior from `lite`. The rest of the
# entropy model is untrained.
from lic_zoo import build_model, evaluate, train

lite = build_model("lite", pretrained=True)
model = build_model("lite", entropy_model="dcae-small", warm_start=lite)

# %%
# The transform is frozen, so each training step runs only the analysis transform and the entropy
# model. `force=True` replaces the earlier output if you run a cell again.
run = {"data": "pictures", "out": "runs/swap", "force": True}
tuned = train(model, steps=400, freeze=["transform"], **run)

# %%
# A positive BD-rate means more bits than `lite`. That is to be expected after such a short run,
# because the entropy model of `lite` was trained for hours, together with the transform.
models = {"lite": lite, "dcae-small": tuned}
results = evaluate("kodak", models, crop=384, plot="swap.png", force=True)
print(f"BD-rate against lite: {results.bd_rates[0]['percent']:+.1f}%")
