"""EXIF and XMP are kept on request, and are updated for the applied orientation."""

import warnings

import numpy as np
import pytest
from helpers import photograph, psnr
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

import lic_zoo
from lic_zoo._bitstream.container import Container
from lic_zoo._images import parts
from lic_zoo._images.metadata import LIMITS
from lic_zoo.errors import FormatError, LicWarning

pytestmark = pytest.mark.usefixtures("lite_by_default")

TAG = ExifTags.Base
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6"/>Dusk</x:xmpmeta>'


def from_a_camera(path):
    image = Image.fromarray(photograph(40, 56))
    exif = image.getexif()
    exif.update({TAG.Orientation: 6, TAG.Make: "Maker"})
    exif[TAG.ExifOffset] = {TAG.ExifImageWidth: 56, TAG.ExifImageHeight: 40, TAG.LensModel: "Lens"}
    exif[TAG.GPSInfo] = {ExifTags.GPS.GPSMapDatum: "WGS-84"}
    image.save(path, exif=exif.tobytes(), xmp=XMP, quality=95)
    return path


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tiff", "avif"])
def test_they_are_written_out_again_with_the_orientation_reset(cli, suffix):
    source = from_a_camera("camera.jpg")
    assert not cli("compress", source, "--metadata", "--quality", 90).err
    assert "exif:" in cli("info", "camera.lic").out
    assert not cli("decompress", "camera.lic", "-o", f"back.{suffix}").err
    back = Image.open(f"back.{suffix}")
    exif = back.getexif()
    assert (exif.get(TAG.Orientation, 1), exif[TAG.Make]) == (1, "Maker")
    assert exif.get_ifd(TAG.GPSInfo) == {ExifTags.GPS.GPSMapDatum: "WGS-84"}
    inner = exif.get_ifd(TAG.ExifOffset)
    assert (inner[TAG.ExifImageWidth], inner[TAG.ExifImageHeight]) == back.size == (40, 56)
    assert back.info["xmp"] == XMP.replace(b'"6"', b'"1"')
    assert psnr(back, ImageOps.exif_transpose(Image.open(source))) > 32


@pytest.mark.parametrize("suffix", ["png", "webp", "tiff", "avif"])
def test_they_are_read_from_other_formats(suffix, tmp_path):
    source = from_a_camera(tmp_path / f"a.{suffix}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LicWarning)
        decoded = lic_zoo.decode(lic_zoo.encode(source, metadata=True))
    exif = decoded.getexif()
    assert (decoded.size, exif.get(TAG.Orientation, 1), exif[TAG.Make]) == ((40, 56), 1, "Maker")
    assert exif.get_ifd(TAG.ExifOffset)[TAG.LensModel] == "Lens"


def test_a_dropped_text_chunk_is_named_as_metadata(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("Title", "A portrait")
    Image.fromarray(photograph(16, 16)).save(tmp_path / "a.png", pnginfo=chunks)
    with pytest.warns(LicWarning, match="not kept: text metadata"):
        lic_zoo.encode(tmp_path / "a.png", metadata=True)


def test_by_default_no_location_is_stored(tmp_path):
    with pytest.warns(LicWarning, match="EXIF, XMP"):
        data = lic_zoo.encode(from_a_camera(tmp_path / "a.jpg"))
    assert (Container.unpack(data, 10**9).extras, lic_zoo.decode(data).info) == ({}, {})


@pytest.mark.parametrize("name", ["exif", "xmp"])
def test_each_part_has_a_limit_both_ways(name):
    image = Image.fromarray(photograph(16, 16))
    image.info[name] = b"II*\0\x08\0\0\0\x01" + bytes(LIMITS[name])
    with pytest.warns(LicWarning, match=r"beyond \d MiB"):
        file = Container.unpack(lic_zoo.encode(image, metadata=True), 10**9)
    assert not file.extras
    bomb = {name: parts._deflate(np.zeros(LIMITS[name] + 1, np.uint8).tobytes())}
    with pytest.raises(FormatError, match="wrong length"):
        lic_zoo.decode(Container(**vars(file) | {"extras": bomb}).pack())
