"""The image formats that are read, and one reader for each.

A reader takes an open file and a frame's number, or None for the main image. It parses the header,
and returns a `Source`, which decodes the samples later. TIFF's reader has a module of its own.
"""

import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from PIL import AvifImagePlugin, Image, JpegImagePlugin, PngImagePlugin, PpmImagePlugin

from lic_zoo._images import metadata
from lic_zoo._images.metadata import Source
from lic_zoo._images.tiff import RAW_FILE, from_pillow, read_tiff
from lic_zoo.errors import ImageError

PLAIN_FORMATS = ("BMP", "GIF", "PCX", "QOI", "TGA")  # Pillow reads these 8-bit formats whole.
CONVERT = "Convert it to PNG or TIFF first, for example with ImageMagick."

_GAIN_MAP = "a depth or gain map"
_GAIN_MAP_MARKS = (b"hdr-gain-map", b"HDRGainMap", b"urn:iso:std:iso:ts:21496")
_UNSPECIFIED = 2
_LIKE_SRGB = (1, _UNSPECIFIED, 6, 13, 14, 15)  # H.273 transfer functions that viewers show as sRGB.
_JXL_SIDES = ((1, 9), (1, 13), (1, 18), (1, 30))
_JXL_ENUM = ((0, 0), (1, 0), (2, 4), (18, 6))
_JXL_WIDTHS = (0, 180, 216, 240, 270, 320, 225, 360)  # For each fixed shape, at a height of 180.

# libpng logs a needless warning for every interlaced file.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def _decode(codec: str, data: bytes) -> np.ndarray:
    import imagecodecs  # Training on JPEG and 8-bit PNG files does not need it.

    return getattr(imagecodecs, f"{codec}_decode")(data)


def _code_points(primaries: int, transfer: int) -> dict[str, Any]:
    """Return the cICP tag of decoded full-range RGB, unless it would only say sRGB."""
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    if (primaries == 1 and transfer in _LIKE_SRGB) or max(primaries, transfer) > 255:
        return {}
    return {"cicp": (primaries, 13 if transfer == _UNSPECIFIED else transfer, 0, 1)}


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the body of each box of an AVIF, JPEG 2000 or JPEG XL file."""
    place = 0
    while place + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, place)
        start = place + (16 if length == 1 else 8)
        length = int.from_bytes(data[place + 8 : start], "big") or length or len(data)
        place = max(place + length, start)
        yield name, data[start:place]


def _read_png_chunk(name: str, body: bytes, source: Source) -> None:
    keyword, _, rest = body.partition(b"\0")
    inflate, limit = zlib.decompressobj().decompress, metadata.LIMITS["icc"] + 1
    if name in metadata.NUMBERS:
        source.info |= metadata.unpacked(name, body)
    elif name == "iCCP":
        source.info["icc_profile"] = inflate(rest[1:], limit)
    elif name == "eXIf":
        source.info["exif"] = body
    elif name == "pHYs":
        across, down, in_metres = struct.unpack(">IIB", body)
        source.set_resolution(across, down, 0.0254 * in_metres)
    elif name == "iTXt" and keyword == metadata.XMP_KEY:
        _, _, text = rest[2:].split(b"\0", 2)
        source.info["xmp"] = inflate(text, limit) if rest[0] else text
    elif name in ("tEXt", "zTXt", "iTXt", "mDCV", "cLLI"):
        source.lost.append("text metadata" if name.endswith("t") else "HDR mastering data")


def _read_png(file: IO[bytes], frame: int | None) -> Source:
    """The decoder gets only the chunks that hold samples, so damage to the others does no harm."""
    data = memoryview(file.read())
    needed, place, frames, name = [data[:8]], 8, 1, ""

    def load() -> np.ndarray:
        if stripped[24] != 8:  # Pillow drops bits, or misses the transparent colour.
            return _decode("png", stripped)
        return from_pillow(PngImagePlugin.PngImageFile(io.BytesIO(stripped))).load()

    source = Source(struct.unpack_from(">II", data, 16), load)
    source.meaning = "palette" if data[25] == 3 else "plain"
    source.white = {8: None, 16: 0xFFFF}.get(data[24], 0xFF)
    while name != "IEND" and place + 8 <= len(data):
        end = place + 12 + int.from_bytes(data[place : place + 4], "big")
        chunk, name, place = data[place:end], ascii(bytes(data[place + 4 : place + 8]))[2:-1], end
        frames += name == "fcTL" and needed[-1][4:8] == b"IDAT"
        if name[0].isupper() or name == "tRNS":
            if end > len(data) and name != "IEND":
                raise ImageError("it is truncated.")
            needed.append(chunk)
            continue
        try:
            if zlib.crc32(chunk[4:-4]).to_bytes(4, "big") != chunk[-4:]:
                raise ValueError
            _read_png_chunk(name, bytes(chunk[8:-4]), source)
        except (ValueError, struct.error, zlib.error):
            source.lost.append(f"a damaged {name} part")
    stripped = b"".join(needed)
    source.count_frames(frames)
    return source


def _read_jpeg(file: IO[bytes], frame: int | None) -> Source:
    """Previews and gain maps are not frames. Some writers do not record an image's type."""
    image: Any = JpegImagePlugin.jpeg_factory(file)
    first, views, lost = (image.size, image.mode), 1, []
    listed = image.mpinfo[0xB002] if image.format == "MPO" else []
    for number, entry in enumerate(listed[1:], 1):
        kind = entry["Attribute"]["MPType"]
        try:
            image.seek(number)
        except (ValueError, SyntaxError, OSError):  # Editors may drop an image but keep its entry.
            continue
        marked = any(mark in data for _, data in image.applist for mark in _GAIN_MAP_MARKS)
        if marked or image.mode != first[1]:
            lost.append(_GAIN_MAP)
        elif "Thumbnail" not in kind:
            views += kind.startswith("Multi-Frame") or image.size == first[0]
    file.seek(0)
    source = from_pillow(image := JpegImagePlugin.JpegImageFile(file) if listed else image)
    source.lost += lost
    source.count_frames(views)
    if image.info.get("jfif_unit") == 0 and len(set(image.info["jfif_density"])) > 1:
        source.set_resolution(*image.info["jfif_density"])
    return source


def _primary_properties(meta: dict[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Yield the properties of an AVIF's main image. Thumbnails and gain maps have their own."""
    lists = dict(_boxes(meta[b"iprp"]))
    properties, links = list(_boxes(lists[b"ipco"])), io.BytesIO(lists[b"ipma"])
    version, wide, count = struct.unpack(">B2xBI", links.read(8))
    for _ in range(count):
        item = int.from_bytes(links.read(4 if version else 2), "big")
        for _ in range(ord(links.read(1))):
            number = int.from_bytes(links.read(1 + wide % 2), "big") % (1 << 7 + 8 * (wide % 2))
            if number and item == int.from_bytes(meta[b"pitm"][4:], "big"):
                name, body = properties[number - 1]
                yield body[:4] if name == b"colr" else name, body


def _read_avif(file: IO[bytes], frame: int | None) -> Source:
    """Pillow has the metadata and the orientation, but its decoder keeps only 8 bits."""
    header = AvifImagePlugin.AvifImageFile(io.BytesIO(data := file.read()))
    meta = dict(_boxes(dict(_boxes(data)).get(b"meta", b"")[4:]))
    own = dict(_primary_properties(meta)) if b"pitm" in meta else {}
    (width, height), left, top = header.size, 0, 0
    if b"clap" in own:  # Four fractions: the crop's size, and the offset of its centre.
        terms = struct.unpack(">8i", own[b"clap"])
        width, height, across, down = (terms[n] / terms[n + 1] for n in range(0, 8, 2))
        width, height = round(width), round(height)
        left = round(across + (header.width - width) / 2)
        top = round(down + (header.height - height) / 2)
        if not (0 <= left <= header.width - width and 0 <= top <= header.height - height):
            raise ValueError("its crop lies outside the image")

    def load() -> np.ndarray:
        samples = _decode("avif", data)  # The decoder's `index` overruns a buffer in an animation.
        samples = samples[frame or 0] if header.n_frames > 1 else samples
        return samples[top : top + height, left : left + width]

    source = Source((width, height), load, header.info)
    source.pixels = header.n_frames * header.width * header.height
    source.count_frames(header.n_frames)
    flags = (own.get(b"av1C") or data.partition(b"av1C")[2])[2]  # A grid leaves it to its tiles.
    source.white = 4095 if flags & 0x20 else 1023 if flags & 0x40 else 255
    if b"nclx" in own and "icc_profile" not in source.info:
        source.info |= _code_points(*struct.unpack_from(">HH", own[b"nclx"], 4))
    source.set_resolution(*struct.unpack(">II", own.get(b"pasp", bytes(8)))[::-1])
    if b"tmap" in meta.get(b"iinf", b"") or b"auxiliary:depth" in meta.get(b"iprp", b""):
        source.lost.append(_GAIN_MAP)
    return source


def _read_heic(file: IO[bytes], frame: int | None) -> Source:
    try:
        import pillow_heif
    except ImportError:
        raise ImageError("HEIC needs the extra 'heif': pip install 'lic_zoo[heif]'.") from None

    images = pillow_heif.open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    image = images[images.primary_index if frame is None else frame]
    info = dict(image.info)
    source = Source(image.size, lambda: np.asarray(image), info, 2 ** info["bit_depth"] - 1)
    source.meaning, source.upright = "premultiplied" if "a" in image.mode else "plain", True
    source.count_frames(len(images))
    if (nclx := info.get("nclx_profile")) and not info.get("icc_profile"):
        info |= _code_points(nclx["color_primaries"], nclx["transfer_characteristics"])
    if info.get("depth_images") or info.get("aux"):
        source.lost.append(_GAIN_MAP)
    return source


def _read_jxl(file: IO[bytes], frame: int | None) -> Source:
    """imagecodecs reports no depth or colour space, so they are read here (ISO/IEC 18181-1)."""
    data = file.read()
    boxes = list(_boxes(data)) if data[0] == 0 else [(b"jxlc", data)]
    parts = (body[4 * (name == b"jxlp") :] for name, body in boxes if name in (b"jxlc", b"jxlp"))
    bits = int.from_bytes(b"".join(parts)[2:256], "little")

    def take(count: int = 1) -> int:
        nonlocal bits
        bits, value = divmod(bits, 1 << count)
        return value

    def number(*forms: tuple[int, int]) -> int:
        offset, count = forms[take(2)]
        return offset + take(count)

    def white() -> int | None:
        is_float = take()
        depth = number((8, 0), (10, 0), (12, 0), (1, 6))
        take(4 * is_float)  # The width of the exponent.
        return None if is_float or depth > 16 else 2**depth - 1

    def refuse_if(found: object, what: str) -> None:
        if found:
            raise ImageError(f"it is a JPEG XL file with {what}. Convert it first, with djxl.")

    is_small = take()
    height = 8 * take(5) + 8 if is_small else number(*_JXL_SIDES)
    width = height * _JXL_WIDTHS[take(3)] // 180
    width = width or (8 * take(5) + 8 if is_small else number(*_JXL_SIDES))
    source = Source((width, height), lambda: _decode("jpegxl", data), upright=True)
    source.lost += ["EXIF or XMP" for name, _ in boxes if name in (b"Exif", b"xml ", b"brob")]
    if take():  # Every field has its default, which describes 8-bit sRGB.
        return source
    if take():  # The low three bits are the orientation, which libjxl applies.
        refuse_if(take(6) >> 3, "an animation, a preview or a display size")
    source.white = white()
    take()
    channels = number(*_JXL_ENUM)
    if channels and not take():  # This is not the default channel, which is 8-bit alpha.
        refuse_if(number(*_JXL_ENUM), "bands other than colour and alpha")
        white()
        refuse_if(take(4), "a named or subsampled alpha")
        source.meaning = "premultiplied" if take() else "plain"
    refuse_if(channels > 1, "bands other than colour and alpha")
    take()
    if not take():  # The colour space is not sRGB.
        refuse_if(take(), "an ICC profile")
        space, white_point = number(*_JXL_ENUM), number(*_JXL_ENUM)
        primaries = {1: 1, 9: 9, 11: 12}.get(1 if space else number(*_JXL_ENUM), 0)
        refuse_if(space > 1 or white_point != 1 or not primaries or take(), "its own colour space")
        source.info |= _code_points(primaries, number(*_JXL_ENUM))
    return source


def _read_jpeg2000(file: IO[bytes], frame: int | None) -> Source:
    data = file.read()
    boxes = dict(_boxes(data)) if data[0] == 0 else {b"jp2c": data}
    header, codestream = dict(_boxes(boxes.get(b"jp2h", b""))), boxes[b"jp2c"]
    right, bottom, left, top, count, depth = struct.unpack_from(">4I16xHB", codestream, 8)
    colour = header.get(b"colr", b"\1")
    profile = colour[3:] if colour[0] in (2, 3) else None
    if b"pclr" in header or colour[3:] == b"\0\0\0\x0c" or b"CMYK" in colour[19:23]:
        raise ImageError(f"it is a JPEG 2000 file with a palette or with inks. {CONVERT}")
    kinds = {kind for _, kind, _ in struct.iter_unpack(">3H", header.get(b"cdef", b"")[2:])}
    has_alpha = count in (2, 4) and (not kinds or bool(kinds & {1, 2}))
    kept = (1 if count < 3 else 3) + has_alpha
    coded = codestream if profile else data  # OpenJPEG would apply a profile, and clip the gamut.
    size = right - left, bottom - top
    source = Source(size, lambda: np.atleast_3d(_decode("jpeg2k", coded))[..., :kept])
    source.info, source.white = {"icc_profile": profile}, 2 ** (depth % 128 + 1) - 1
    source.meaning = "premultiplied" if 2 in kinds else "plain"
    source.count_bands(count, kept)
    for _, body in _boxes(header.get(b"res ", b"")):
        down, per_down, across, per_across, *powers = struct.unpack(">4H2b", body)
        down, across = down / per_down * 10 ** powers[0], across / per_across * 10 ** powers[1]
        source.set_resolution(across, down, 0.0254)
    source.has_coordinates(b"uuid\xb1\x4b\xf8\xbd" in data or b"gml.data" in data)
    return source


def _read_pnm(file: IO[bytes], frame: int | None) -> Source:
    """Pillow keeps 16 bits only in a grey image, so a PPM is read as a PGM of triple width."""
    image: Any = PpmImagePlugin.PpmImageFile(io.BytesIO(data := file.read()))
    source, (width, height) = from_pillow(image), image.size
    codec, _, start, arguments = image.tile[0]
    white = arguments[-1] if codec != "raw" and image.mode != "1" else 255
    if image.mode == "RGB" and white > 255:
        header = f"P{int(data[1:2]) - 1} {3 * width} {height} {white}\n".encode()
        grey = PpmImagePlugin.PpmImageFile(io.BytesIO(header + data[start:]))
        source.load = lambda: np.asarray(grey, np.uint16).reshape(height, width, 3)
    elif image.mode == "I":
        source.load = lambda: np.asarray(image, np.uint16)
    per_pixel = {"1": 1 / 8, "I": 2, "F": 4}.get(image.mode, len(image.mode) * (1 + (white > 255)))
    end = start if codec == "ppm_plain" else start + height * math.ceil(width * per_pixel)
    source.count_frames(1 + len(re.findall(rb"(?m)^\s*P[1-6f]\s", data[end:])), "images")
    return source


def _read_plain(file: IO[bytes], frame: int | None) -> Source:
    head = file.read(138)
    image = Image.open(file)
    if image.format not in ("WEBP", *PLAIN_FORMATS):
        raise ImageError(f"lic_zoo does not read the format {image.format}. {CONVERT}")
    source = from_pillow(image)
    source.count_frames(getattr(image, "n_frames", 1))
    if image.format == "QOI" and head[13] == 1:  # The samples are linear.
        source.info["gamma"] = 1.0
    if image.format == "BMP" and head[14] == 124 and head[70:74] == b"DEBM":
        offset, length = struct.unpack_from("<II", head, 126)
        file.seek(14 + offset)
        source.info["icc_profile"] = file.read(min(length, metadata.LIMITS["icc"] + 1))
    return source


_RAW = rb"IIR[OS]|MMOR|IIU\0|FUJI|FOVb|....ftypcrx |II\*\0....CR"
FORMATS: dict[str, tuple[bytes, Callable[[IO[bytes], int | None], Source]]] = {
    "PNG": (rb"\x89PNG", _read_png),
    "JPEG": (rb"\xff\xd8\xff", _read_jpeg),
    "WebP": (rb"RIFF....WEBP", _read_plain),
    "AVIF": (rb"....ftyp(....){0,7}avi[fs]", _read_avif),
    "HEIC": (rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", _read_heic),
    "JPEG XL": (rb"\xff\x0a|....JXL ", _read_jxl),
    "JPEG 2000": (rb"\xff\x4f\xff\x51|....jP  ", _read_jpeg2000),
    "TIFF": (rb"II[*+]\0|MM\0[*+]", read_tiff),
    "PNM": (rb"P[1-6f][\s#]", _read_pnm),
    ", ".join(PLAIN_FORMATS): (rb"", _read_plain),
}
"""Each format's signature and reader. Pillow identifies a file that has none of the signatures."""


def identify(file: IO[bytes]) -> str:
    head = file.read(40)
    file.seek(0)
    if re.match(_RAW, head, re.DOTALL):
        raise ImageError(RAW_FILE)
    return next(name for name, (start, _) in FORMATS.items() if re.match(start, head, re.DOTALL))
