"""`lic-zoo demo`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from lic_zoo._cli.common import Force, named_model
from lic_zoo._utils.files import refuse_existing
from lic_zoo._utils.limits import MAX_PIXELS, check_quality
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table
from lic_zoo.errors import UsageError

_CLASSIC: dict[str, dict[str, bool]] = {"avif": {}, "webp": {}, "jpeg": {"optimize": True}}


def demo(
    out: Annotated[
        Path, typer.Option("-o", "--out", help="The output image, with the results side by side.")
    ] = Path("demo.png"),
    quality: Annotated[
        float,
        typer.Option(
            help="The quality for lite, from 1 to 100. The other codecs match its file size."
        ),
    ] = 25,
    force: Force = False,
) -> None:
    """Compare the shipped models with AVIF, WebP and JPEG.

    This compresses a sample photograph to about the same size with each codec, and writes the
    decoded images side by side.
    """
    check_quality(quality)
    refuse_existing(out, force)

    from matplotlib import cbook
    from PIL import Image, features

    from lic_zoo._bitstream.container import Container
    from lic_zoo._bitstream.payload import Payload
    from lic_zoo._checkpoints.records import DEFAULT_RECIPE, is_shipped, own_records
    from lic_zoo._codec.codec import Encoder
    from lic_zoo._evaluation.image_plots import side_by_side
    from lic_zoo._evaluation.measure import measure
    from lic_zoo._evaluation.settings import classic_at_size, model_setting
    from lic_zoo._images.reading import plain_picture
    from lic_zoo._images.writing import save_image

    picture = plain_picture(Path(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    lite = model_setting(DEFAULT_RECIPE, "", named_model(None, None, [], None), quality, None)
    results = [measure(lite, picture)]
    size, bpp = results[0][0]["bytes"], results[0][0]["bpp"]
    shipped = {record.recipe for record in own_records() if is_shipped(Path(record.source))}
    for name in sorted(shipped - {DEFAULT_RECIPE}):
        model = named_model(name, None, [], None)
        if not model.resolved.entropy_model.contexts:  # Skip a baseline without a context model.
            continue
        setting = model_setting(name, "", model, quality, None)
        # If the size is out of this model's range, use the same quality as lite.
        with contextlib.suppress(UsageError):
            data = Encoder(model, bpp=bpp)(picture)
            matched = Payload.unpack(Container.unpack(data, MAX_PIXELS).payload).quality
            setting = model_setting(name, "", model, matched, None)
        results.append(measure(setting, picture))
    for codec, options in _CLASSIC.items():
        if features.check("jpg" if codec == "jpeg" else codec):
            results.append(measure(classic_at_size(codec, picture, size, **options), picture))
    rows = [
        [r["curve"], f"{r['bytes']:,}", f"{r['bpp']:.3f}", f"{r['psnr']:.2f}"] for r, _ in results
    ]
    captions = (f"{name}: {count} bytes, {psnr} dB" for name, count, _, psnr in rows)
    panels = dict(zip(captions, (image for _, image in results), strict=True))
    save_image(side_by_side({"original": Image.fromarray(picture.rgb), **panels}, 3), out)
    print(text_table(["CODEC", "BYTES", "BPP", "PSNR dB"], rows))
    print(
        f"Wrote {printable(str(out))}. The photograph shows Grace Hopper (US Navy, public domain)."
    )
