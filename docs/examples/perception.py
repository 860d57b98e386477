"""Fine-tune the decoder for perception.

This example trains only the synthesis transform of `lite`, with LPIPS and a discriminator. It takes
under ten minutes on two CPU cores. It needs the plugin `perceptual`, which downloads VGG16.
Put a few hundred photographs, each at least 256×256 pixels, in a folder named `pictures`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# Any metric can be a loss. `adversarial` has a discriminator with its own optimiser. The encoder
# and the entropy model are frozen, so every image keeps its bits.
from statistics import mean

from lic_zoo import build_model, evaluate, train

losses = {
    "look": {"type": "lpips", "weight": 4},
    "real": {"type": "adversarial", "weight": 0.05},
}
lite, log = build_model("lite", pretrained=True), []
options = {"crop": 128, "batch_size": 2, "learning_rate": 1e-3}
options["freeze"] = ["transform.analysis", "entropy_model"]
options |= {"data": "pictures", "out": "runs/look", "force": True}
tuned = train(lite, losses=losses, callback=log.append, steps=400, **options)

# %%
# The log has each term by its label. A discriminator that only guesses has the loss ln 2 = 0.693.
last = [record for record in log if record["event"] == "step"][-50:]
print(f"Discriminator: {mean(r['opponent/real'] for r in last):.3f}")

# %%
# At the same bit rate, LPIPS improves, and PSNR gives way.
models = {"lite": lite, "tuned": tuned}
print(evaluate("kodak", models, metric=["lpips"], crop=256, enhance=False))
