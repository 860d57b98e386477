"""Small files that are easy to misread. All but the icon hold the image in ramp.png."""

import io
import struct
import sys
import warnings
import zlib
from pathlib import Path

import pytest
from helpers import largest_difference, psnr
from PIL import Image, ImageCms

import lic_zoo
from lic_zoo._images.picture import to_8_bits
from lic_zoo._images.reading import picture_size, read_picture
from lic_zoo._images.writing import save_image
from lic_zoo.errors import ImageError, LicWarning, UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")

FAULTS = Path(__file__).with_name("faults")
RAMP = Image.open(FAULTS / "ramp.png").convert("RGB")


def read(source):
    """Return a image, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LicWarning)
        picture = read_picture(source)
    return picture, " ".join(str(w.message) for w in caught if w.category is LicWarning)


def saved(name, image=RAMP, **options):
    image.save(buffer := io.BytesIO(), name, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("lab.tif", ""),
        ("planar-16-bit.tif", ""),
        ("bad-exif.jpg", "damaged"),
        ("hdr-tagged.png", ""),
        ("phone.heic", ""),
    ],
)
def test_the_ramp_comes_back(name, warning):
    if name.endswith("heic"):
        pytest.importorskip("pillow_heif", reason="needs the extra 'heif'")
    picture, lost = read(FAULTS / name)
    assert warning in lost if warning else not lost
    assert not picture.grey
    assert psnr(to_8_bits(picture.samples()), RAMP) > 35
    assert picture_size(FAULTS / name) == RAMP.size
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert psnr(lic_zoo.decode(lic_zoo.encode(FAULTS / name, quality=90)), RAMP) > 34


def test_an_infrared_band_is_refused_unless_discarded():
    with pytest.raises(ImageError, match="4 bands"):
        read(FAULTS / "rgb-and-infrared.tif")
    assert psnr(read_picture(FAULTS / "rgb-and-infrared.tif", discard="bands").rgb, RAMP) > 35


def test_a_raw_file_is_refused():
    for source in (FAULTS / "preview-first.dng", Image.open(FAULTS / "preview-first.dng")):
        with pytest.raises(ImageError, match="Develop it first"):
            lic_zoo.encode(source)


def test_heic_without_the_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ImageError, match=r"pip install .*\[heif\]"):
        lic_zoo.encode(FAULTS / "phone.heic")


def test_an_hdr_tag_is_written_out_again(lite, tmp_path):
    original = (FAULTS / "hdr-tagged.png").read_bytes()
    chunk = original[original.index(b"cICP") :][:12]
    for source in (FAULTS / "hdr-tagged.png", Image.open(FAULTS / "hdr-tagged.png")):
        decoded = lic_zoo.decode(lic_zoo.encode(source, model=lite))
        assert chunk in saved("PNG", decoded)
    assert read(decoded)[0].tags == {"cICP": chunk[4:8]}
    with pytest.raises(UsageError, match=r"cICP tag.*Use PNG"):
        save_image(decoded, tmp_path / "a.jpg")


def test_colour_tags_of_other_formats_are_kept():
    avif = saved("AVIF")
    start = avif.index(b"nclx") + 4
    assert read(io.BytesIO(avif))[0].tags == {}
    hdr = avif[:start] + struct.pack(">HH", 9, 16) + avif[start + 4 :]
    assert read(io.BytesIO(hdr))[0].tags == {"cICP": bytes([9, 16, 0, 1])}
    linear = read(io.BytesIO(saved("QOI", colorspace="linear")))[0]
    assert linear.tags == {"gAMA": (100_000).to_bytes(4, "big")}


def test_a_bitmaps_embedded_profile_is_kept():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    plain = saved("BMP")
    header, pixels = bytearray(plain[14:54].ljust(124, b"\0")), plain[54:]
    header[:4], header[56:60] = struct.pack("<I", 124), b"DEBM"
    header[112:120] = struct.pack("<II", 124 + len(pixels), len(profile))
    picture, _ = read(io.BytesIO(plain[:10] + struct.pack("<I", 138) + header + pixels + profile))
    assert picture.tags == {"icc": profile}
    assert largest_difference(picture.rgb, RAMP) == 0


def chunk(name, body):
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))


@pytest.mark.parametrize(
    "part",
    [
        chunk(b"tEXt", b"Title\0words")[:-1] + b"!",
        chunk(b"zTXt", b"Title\0\0" + zlib.compress(bytes(5_000_000))),
        chunk(b"iCCP", b"name\0\0not deflated"),
        chunk(b"gAMA", b"\1"),
        chunk(b"pHYs", b"\1"),
        chunk(b"eXIf", b"not a TIFF directory"),
    ],
    ids=lambda part: part[4:8].decode(),
)
def test_damage_beside_a_pngs_pixels_costs_only_a_warning(part):
    data = saved("PNG")
    picture, lost = read(io.BytesIO(data[:33] + part + data[33:]))
    assert ("text metadata" if b"zTXt" in part else "damaged") in lost
    assert largest_difference(picture.rgb, RAMP) == 0


@pytest.mark.parametrize("name", ["JPEG", "WEBP"])
def test_a_cut_exif_directory_costs_only_a_warning(name):
    picture, lost = read(
        io.BytesIO(saved(name, exif=b"Exif\0\0II*\0\x08\0\0\0\x09\0\1", quality=95))
    )
    assert "damaged" in lost
    assert psnr(picture.rgb, RAMP) > 33
