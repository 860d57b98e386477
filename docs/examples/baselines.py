"""Compare with CompressAI's baselines.

This example needs the extra `compressai`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# lic_zoo includes CompressAI's published curves, so this comparison downloads no weights. A
# positive BD-rate means that the baseline needs more bits than `lite`. To measure a CompressAI
# model yourself, add `"theirs": "compressai:cheng2020-anchor"` to the models. `force=True`
# overwrites the plot if you run the cell again.
import torch
from compressai.zoo import bmshj2018_hyperprior

from lic_zoo import evaluate, load_model

baselines = ["bmshj2018-factorized", "bmshj2018-hyperprior"]
baselines += ["mbt2018-mean", "cheng2020-anchor"]
options = {"plot": "baselines.png", "force": True}
results = evaluate("kodak", "lite", published=baselines, **options)
for result in results.bd_rates:
    print(f"{result['curve']} against lite: {result['percent']:+.1f}%")

# %%
# `load_model` reads the state dict of a CompressAI model, and builds a lic_zoo model that computes
# the same output. The weights here are random. Pass `pretrained=True` to download CompressAI's
# trained weights instead. The last line prints the recipe that `load_model` has detected.
theirs = bmshj2018_hyperprior(quality=3, pretrained=False).eval()
torch.save(theirs.state_dict(), "theirs.pth")
ours = load_model("theirs.pth")

x = torch.rand(1, 3, 64, 64)
difference = ours(x)["x_hat"] - theirs(x)["x_hat"]
print("largest difference:", difference.abs().max().item())
print(str(ours).partition("Model(")[0])
