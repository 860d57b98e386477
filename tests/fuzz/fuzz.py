"""Fuzz a parser with atheris: `python tests/fuzz/fuzz.py container|recipe [libFuzzer options]`.

Any exception but a `LicError` is a finding, and so is an input that takes too long or too much.
"""

import contextlib
import dataclasses
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import atheris
import torch

with atheris.instrument_imports(include=["lic_zoo", "yaml"]):
    import lic_zoo
    from lic_zoo._bitstream.container import Container
    from lic_zoo._bitstream.payload import Payload
    from lic_zoo._codec.codec import decode_picture
    from lic_zoo._images.parts import _deflate, unpack_tags
    from lic_zoo._images.writing import picture_bytes, to_image
    from lic_zoo._recipe.catalog import documents
    from lic_zoo._recipe.compose import parse_assignments
    from lic_zoo._recipe.schema import resolve

PINNED = Path(__file__).parents[1] / "pinned"
MAX_PIXELS = 10_000
PARTS = {b"i": "icc", b"c": "cICP", b"d": "depth", b"e": "exif", b"x": "xmp", b"r": "dpi"}


def container(data):
    """Try the input as a whole file, or as part of a sound one, with a valid checksum."""
    choice, body = data[:1], data[1:]
    if choice == b"f":
        file = body + zlib.crc32(body).to_bytes(4, "little")
    elif choice in PARTS:
        file = Container(**{**vars(EXACT), "extras": {PARTS[choice]: body}}).pack()
    elif choice.lower() in PARTS:  # Well packed, so that the content reaches the writers.
        file = Container(
            **{**vars(EXACT), "extras": {PARTS[choice.lower()]: _deflate(body)}}
        ).pack()
    elif choice == b"a":
        file = Container(**{**vars(SOUND), "extras": {"alpha": body}}).pack()
    elif choice == b"w":
        file = Container(**{**vars(DEEP), "extras": DEEP.extras | {"alpha": body}}).pack()
    elif choice == b"s":
        payload = Payload.unpack(ENHANCED.payload)
        payload = dataclasses.replace(payload, image_sections=(("enhancement", body),))
        file = Container(**{**vars(ENHANCED), "payload": payload.pack()}).pack()
    elif choice == b"t":
        file = Container(**{**vars(TRELLIS), "payload": body}).pack()
    elif choice == b"l":
        file = Container(**{**vars(EXACT), "payload": body}).pack()
    else:
        file = Container(**{**vars(SOUND), "payload": body}).pack()
    with contextlib.suppress(lic_zoo.LicError):
        picture = decode_picture(Container.unpack(file, MAX_PIXELS), None)
        has_tags = choice.isupper() or picture.depth or "dpi" in picture.tags
        for name in ("PNG", "JPEG", "TIFF", "WEBP", "AVIF", "BMP") if has_tags else ["PNG"]:
            with contextlib.suppress(lic_zoo.LicError):
                picture_bytes(picture, Path("out"), name)
        to_image(picture)


def container_seeds():
    yield b"t" + TRELLIS.payload
    named = dataclasses.replace(Payload.unpack(TRELLIS.payload), quantizer={"type": "trellis"})
    yield b"t" + named.pack()
    yield b"r" + bytes([0, 0, 117, 48] * 2)
    for path in PINNED.rglob("*.lic"):
        file = Container.unpack(path.read_bytes(), 10**9)
        yield b"f" + path.read_bytes()[:-4]
        yield (b"p" if file.identity else b"l") + file.payload
        if file.identity:
            yield from (b"s" + data for _, data in Payload.unpack(file.payload).image_sections)
        if "depth" in file.extras:
            yield b"w" + file.extras.get("alpha", b"")
        yield from (name[:1].encode() + part for name, part in file.extras.items())
        yield from (n[:1].upper().encode() + p for n, p in unpack_tags(file.extras).items())


def recipe(data):
    (path := FOLDER / "recipe.yaml").write_bytes(data)
    with contextlib.suppress(lic_zoo.LicError):
        resolve(path)
    if b"=" in data:
        with contextlib.suppress(lic_zoo.LicError):
            resolve("lite", parse_assignments([data.decode(errors="surrogateescape")]))


def recipe_seeds():
    yield b"entropy_model.contexts.a={type: channel, wrapper: reweighting}"
    yield b"extends: recipe.yaml\na: &a {b: 1e-4}\nc: {<<: *a}"
    for document in documents("recipe"):
        yield document.path.read_bytes()
        yield resolve(document.path).model_dump_json().encode()


if __name__ == "__main__":
    torch.set_num_threads(1)
    SOUND = Container.unpack((PINNED / "rgba.lic").read_bytes(), MAX_PIXELS)
    lite = lic_zoo.load_model("lite", {"entropy_model.quantizer": "trellis"})
    small = lic_zoo.encode(
        lic_zoo.decode(PINNED / "rgb.lic").crop((0, 0, 32, 32)), model=lite, quality=90
    )
    TRELLIS = Container.unpack(small, MAX_PIXELS)
    EXACT = Container.unpack((PINNED / "lossless.lic").read_bytes(), MAX_PIXELS)
    DEEP = Container.unpack((PINNED / "deep-rgba.lic").read_bytes(), MAX_PIXELS)
    ENHANCED = Container.unpack((PINNED / "enhanced.lic").read_bytes(), MAX_PIXELS)
    warnings.simplefilter("ignore")
    FOLDER = Path(tempfile.mkdtemp())
    (corpus := FOLDER / "corpus").mkdir()
    target, seeds = {"container": (container, container_seeds), "recipe": (recipe, recipe_seeds)}[
        sys.argv[1]
    ]
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    limits = ["-timeout=20", "-rss_limit_mb=2048", "-malloc_limit_mb=256", "-max_len=4096"]
    atheris.Setup(
        [sys.argv[0], str(corpus), *limits, *sys.argv[2:]], atheris.instrument_func(target)
    )
    atheris.Fuzz()
