"""From results to a paper.

This example makes rate-distortion figures, a LaTeX table of BD-rates and a visual comparison.
Put some photographs of your own, each at least 256×256 pixels, in a folder named `pictures`.
Download the 24 Kodak images from <https://r0k.us/graphics/kodak/> into a folder named `kodak`.
"""

# %%
# Evaluate the model once on each test set. Each JSON file holds everything that a report needs.
# `force=True` overwrites the files if you run a cell again.
from matplotlib import cbook

from lic_zoo import compare, evaluate, report

models = {"Ours": "lite"}
evaluate("kodak", models, json="kodak.json", force=True)
options = {"codecs": ["webp"], "crop": 256, "force": True}
evaluate("pictures", models, json="pictures.json", **options)

# %%
# `report` does not run any model, so trying a different anchor or other curves takes only seconds.
# It recognises Kodak and adds the published curves. There is no VTM curve for your own photographs,
# so their BD-rates use the second anchor, WebP. A negative BD-rate means fewer bits than the
# anchor. The figures and the table are written to the folder `out`. The times below were measured
# with one thread on a busy x86-64 machine.
files = ["kodak.json", "pictures.json"]
options = {"anchor": ["VTM", "WebP"], "metric": "psnr"}
made = report(files, out="out", force=True, **options)
print(made)

# %%
# This is the LaTeX table, which has also been saved as `out/bd-rates.tex`.
print(made.tables["tex"])

# %%
# Each figure is a Matplotlib figure with the width of one column. You can edit it before saving.
figure = made.figures["kodak-psnr"]
figure.axes[0].set_title("Kodak, 24 images", fontsize=8)
figure.savefig("paper.png", dpi=200)

# %%
# `compare` compresses one image to about the same size with each codec, and shows the same crop of
# each result. The photograph shows Grace Hopper (US Navy, public domain).
photo = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
options = {"bpp": 0.25, "codecs": ["avif", "webp", "jpeg"], "at": (200, 140)}
crops = compare(photo, models, out="paper-crops.png", force=True, **options)
print(crops)
