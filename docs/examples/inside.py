"""Look inside a model.

This example shows where a model spends its bits. It uses a photograph of Grace Hopper (US Navy,
public domain) that comes with Matplotlib. The command `lic-zoo inspect IMAGE` plots the same kind
of information for any image.
"""

# %%
# `model.inspect` returns a `Trace`, which holds the latent, and the predicted mean, the predicted
# scale and the bits of each of its elements. Skipped elements are those that are not coded.
import numpy as np
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image

from lic_zoo import build_model, decode, encode

image = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg")))[:512]
x = torch.from_numpy(image).permute(2, 0, 1)[None] / 255

model = build_model("mlicv2-small", pretrained=True)
trace = model.inspect(x, quality=50)
for number, bits in enumerate(trace.bits.split(trace.slices, dim=1)):
    channels, size = bits.shape[1], bits.sum() / 8
    print(f"slice {number}: {channels:3} channels, {size:6,.0f} bytes")
print(f"skipped: {trace.skipped.float().mean():.0%} of the elements")

# %%
# Decoding only the first slices gives a preview of the image. The two lower panels show the bits
# and the mean log scale at each position of the latent.
data = encode(image, model=model)
panels = {
    "1 slice": decode(data, slices=1),
    "2 slices": decode(data, slices=2),
    "bits": trace.bits[0].sum(0),
    "scales": trace.scales[0].log().mean(0),
}
figure = Figure((4.6, 5), layout="constrained")
for number, (title, panel) in enumerate(panels.items(), 1):
    axes = figure.add_subplot(2, 2, number)
    axes.imshow(panel, cmap="magma")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("inside.jpg", dpi=150)
