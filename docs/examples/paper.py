"""From results to a paper.

Two saved results become the figures and the table, and one image becomes a sheet of crops. `kodak`
is a folder with the 24 Kodak images, and `pictures` a folder of other photographs.
"""

# %%
# Measure each test set once. Each call saves all that a report needs.
from matplotlib import cbook

from lic_zoo import compare, evaluate, report

evaluate("kodak", {"Ours": "lite"}, json="kodak.json")
evaluate("pictures", {"Ours": "lite"}, codecs=["webp"], crop=256, json="pictures.json")

# %%
# The report runs no model, so another anchor or another choice of curves takes seconds. Kodak is
# recognised and gets its published curves. The other photographs have no VTM curve, so the second
# anchor applies to them. The folder `out` gets each figure as PDF and PNG, and the table. The
# times below are from one thread of a busy x86-64 machine.
made = report(["kodak.json", "pictures.json"], anchor=["VTM", "WebP"], out="out")
print(made)

# %%
# This is `out/bd-rates.tex`.
print(made.tables["tex"])

# %%
# Each figure is a Matplotlib figure, one column wide, which you can change before you save it.
figure = made.figures["kodak-psnr"]
figure.axes[0].set_title("Kodak, 24 images", fontsize=8)
figure.savefig("paper.png", dpi=200)

# %%
# The crops come from files of one size. The photograph shows Grace Hopper (US Navy, public domain).
photo = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
codecs = ["avif", "webp", "jpeg"]
crops = compare(
    photo, {"Ours": "lite"}, bpp=0.25, codecs=codecs, at=(200, 140), out="paper-crops.png"
)
print(crops)
