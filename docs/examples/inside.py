"""Look inside a model.

The photograph shows Grace Hopper (US Navy, public domain), and comes with matplotlib.
`lic-zoo inspect PICTURE` draws all that a trace holds on one sheet.
"""

# %%
# A trace holds the latent, the predictions and the bits of every element.
import numpy as np
import torch
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image

from lic_zoo import build_model, decode, encode

picture = np.array(Image.open(cbook.get_sample_data("grace_hopper.jpg")))[:512]
x = torch.from_numpy(picture).permute(2, 0, 1)[None] / 255

model = build_model("mlicv2-small", pretrained=True)
trace = model.inspect(x, quality=50)
for number, bits in enumerate(trace.bits.split(trace.slices, dim=1)):
    print(f"slice {number}: {bits.shape[1]:3} channels, {bits.sum() / 8:6,.0f} bytes")
print(f"skipped: {trace.skipped.float().mean():.0%} of the elements")

# %%
# The first slices alone give a preview.
data = encode(picture, model=model)
panels = {
    "1 slice": decode(data, slices=1),
    "2 slices": decode(data, slices=2),
    "bits": trace.bits[0].sum(0),
    "scales": trace.scales[0].log().mean(0),
}
figure = Figure((4.6, 5), layout="constrained")
for axes, (title, panel) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
    axes.imshow(panel, cmap="magma")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("inside.jpg", dpi=150)
