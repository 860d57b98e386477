import errno
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import typer
from helpers import RECIPES, lively, narrow, photograph, psnr, run_python
from PIL import Image

import lic_zoo
from lic_zoo._cli.main import app
from lic_zoo._inspection.diagram import diagram
from lic_zoo._recipe.schema import resolve
from lic_zoo._utils.files import write_file
from lic_zoo.errors import UsageError

pytestmark = pytest.mark.usefixtures("lite_by_default")


def files(folder="."):
    return sorted(
        path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()
    )


def test_round_trip_and_info(cli):
    cli("compress", "photo.png", "--quality", 70.5)
    assert Path("photo.lic").read_bytes() == lic_zoo.encode("photo.png", quality=70.5)
    info = cli("info", "photo.lic").out
    assert all(fact in info for fact in ("128×96 RGB", "lite@v", "quality: 70.5", "symbols"))
    cli("decompress", "photo.lic", "-o", "back.tiff")
    assert Image.open("back.tiff").format == "TIFF"
    assert psnr(Image.open("back.tiff"), photograph()) > 32


def test_own_weights(cli):
    lively(narrow("mlic")).save("own.safetensors")
    cli("compress", "photo.png", "--weights", "own.safetensors", "--refine", 1, "--lambda", 0.01)
    assert "--weights" in cli("decompress", "photo.lic", "-o", "a.png", code=1).err
    assert (
        "other weights"
        in cli("decompress", "photo.lic", "-o", "a.png", "--model", "lite", code=1).err
    )
    assert not Path("a.png").exists()
    cli("decompress", "photo.lic", "-o", "a.png", "--weights", "own.safetensors")
    expected = lic_zoo.decode("photo.lic", model=lic_zoo.load_model("own.safetensors"))
    assert Image.open("a.png").tobytes() == expected.tobytes()
    assert "stacked_checkerboard" in cli("info", "own.safetensors").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compress missing.png", "No such file"),
        ("compress notes.txt", "not an image"),
        ("compress photo.png --quality 101", "from 1 to 100"),
        ("compress photo.png --bpp 0.001 --model lite", "out of reach"),
        ("compress photo.png --model mlic++", "lic-zoo train"),
        ("compress photo.png --model lit", "Did you mean 'lite'"),
        ("compress photo.png --set oops", "key.path=value"),
        ("compress photo.png --weights notes.txt", "not a checkpoint"),
        ("compress photo.png --max-pixels 10000", "limit of 10,000"),
        ("compress photo.png --max-pixels 10", "--max-pixels"),
        ("compress photo.png --device nowhere", "cannot be used"),
        ("compress photo.png -o notes.txt", "Name another output, or replace it with --force"),
        ("compress photo.png -o photo.png --force", "suffix of another format"),
        ("compress photo.png wanted.lic", "put -o before it"),
        ("compress photo.png --lambda 0.01", "chosen by quality"),
        ("decompress photo.png notes.txt -o a.jpg", "names a folder"),
        ("compress photo.png -o notes.txt/a.lic", "Cannot write"),
        ("compress photo.png notes.txt -o one.lic", "names a folder"),
        ("decompress photo.png -o a.png", "not a .lic file"),
        ("decompress photo.png -o a.xyz", "names no format"),
        ("info notes.txt", "not a .lic file"),
        ("show lite --set entropy_model.contexts.stat=null", "none to remove"),
        ("show lite --set transform.width=1", "not a known field"),
        ("compress photo.png --lambda 1:x", "--lambda takes a number or LOW:HIGH"),
        ("inspect photo.png --at 1,2,3", "--at takes ROW,COLUMN"),
        ("compare photo.png --at left", "--at takes LEFT,TOP"),
        ("check window_attention", "ambiguous"),
    ],
)
def test_a_failure_is_one_message_and_no_file(cli, arguments, message):
    Path("notes.txt").write_text("Some notes.")
    result = cli(*arguments.split(), code=1)
    assert message in result.err
    assert result.err.count("\n") == 1
    assert files() == ["notes.txt", "photo.png"]
    assert Path("notes.txt").read_text() == "Some notes."


def test_an_input_is_never_an_output(cli):
    Path("photo").write_bytes(before := Path("photo.png").read_bytes())
    assert "is an input" in cli("compress", "photo", "-o", "photo", "--force", code=1).err
    assert Path("photo").read_bytes() == before


def test_folders_as_people_have_them(cli):
    Path("in/trip 1").mkdir(parents=True)
    for name in ("a.png", "a.jpg", "A.BMP", "trip 1/ü.v2.PNG", ".hidden.png"):
        Image.open("photo.png").save(f"in/{name}")
    Path("in/bad.jpg").write_text("not a picture")
    Path("in/Thumbs.db").write_text("")
    Path("in/trip 1/loop").symlink_to("..")
    result = cli("compress", "in", "photo.png", "./photo.png", "-o", "out", code=1)
    assert "bad.jpg" in result.err
    assert "1 of 6 files failed" in result.err
    assert files("out") == ["A.BMP.lic", "a.jpg.lic", "a.png.lic", "photo.lic", "trip 1/ü.v2.lic"]
    cli("decompress", "out", "-o", "back")
    assert len(files("back")) == 5


def test_equal_names_from_two_folders_get_two_outputs(cli):
    Path("other").mkdir()
    Image.open("photo.png").rotate(90).save("other/photo.png")
    cli("compress", "photo.png", "other/photo.png", "-o", "out")
    assert files("out") == ["photo.png-2.lic", "photo.png.lic"]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), UsageError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_an_interrupted_write_harms_nothing(failure, raised, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_file(tmp_path / "a", b"new")
    assert files(tmp_path) == ["a"]
    assert (tmp_path / "a").read_text() == "old"


def test_list_and_show(cli):
    listed = cli("list").out
    assert all(name in listed for name in ("mlicv2+", "context:dictionary", "refiner:sga"))
    assert "Tested on synthetic weights only" in listed
    Path("shown.yaml").write_text(cli("show", "lite", "--set", "transform.channels=16").out)
    assert "kMAC/pixel" in Path("shown.yaml").read_text()
    assert lic_zoo.build_model("shown.yaml").recipe["transform"]["channels"] == 16


@pytest.mark.parametrize("name", RECIPES)
def test_every_recipe_can_be_shown(cli, name):
    Path("narrow.yaml").write_text(json.dumps(narrow(name)))
    assert "# total:" in cli("show", "narrow.yaml", "--diagram", "a.svg").out
    drawn = " ".join(ElementTree.parse("a.svg").getroot().itertext())
    recipe = resolve(name)
    assert f"analysis: {recipe.transform['type']}" in drawn
    for label, node in recipe.entropy_model.contexts.items():
        assert f"context {label}: {node['type']}" in drawn


def test_the_diagram_puts_each_type_of_refiner_where_it_works():
    svg = diagram(resolve("lite", [("refiners", ["enhancement", "mixture", "sga"])]))
    drawn = " ".join(ElementTree.fromstring(svg).itertext())
    stages = ["analysis:", "sga", "hyperprior:", "mixture", "synthesis:", "enhancement"]
    assert sorted(stages, key=drawn.index) == stages


def test_the_list_of_commands_shows_each_summary_whole(cli):
    listed = cli("--help").out.partition("Commands:")[2]
    assert "new-plugin" in listed
    assert "..." not in listed


def test_every_option_has_help_and_states_its_default():
    commands = typer.main.get_command(app).commands
    options = [(name, option) for name, command in commands.items() for option in command.params]
    assert len(options) > 100
    for name, option in options:
        assert option.help, (name, option.name)
        if option.default is None and not option.required:
            assert "Default: " in option.help, (name, option.name)


def test_show_counts_the_work_at_any_size(cli):
    def per_pixel(recipe, size):
        (line,) = (
            s for s in cli("show", recipe, "--size", size).out.split("#") if "entropy m" in s
        )
        return float(line.split()[-4])

    assert per_pixel("lite", "768x512") == pytest.approx(per_pixel("lite", "2048"), rel=0.01)
    assert per_pixel("mlic", "2048") > 1.03 * per_pixel("mlic", "256")
    assert "WIDTHxHEIGHT" in cli("show", "lite", "--size", "big", code=1).err


def test_info_takes_whatever_stands_for_a_checkpoint(cli):
    for name in ("lite", "lite@v1"):
        assert "identity: 391fae93" in cli("info", name).out
    assert "No trained weights" in cli("info", "dcae", code=1).err


def test_a_folder_codes_rare_formats_and_counts_what_it_passes_over(cli):
    Path("in").mkdir()
    for suffix in ("mpo", "j2k", "qoi"):
        Image.open("photo.png").save(f"in/{suffix}.{suffix}")
    for name in ("a.txt", "b.txt", "README", ".hidden"):
        Path("in", name).write_text("text")
    said = cli("compress", "in", "-o", "out").err
    (line,) = (line for line in said.splitlines() if "other than" in line)
    assert "3 files" in line
    assert files("out") == ["j2k.lic", "mpo.lic", "qoi.lic"]


@pytest.mark.parametrize("out", ["-", "/dev/stdout"])
def test_a_dash_is_a_standard_stream_and_messages_stay_out_of_it(cli, out):
    def piped(command, data, *options):
        arguments = [sys.executable, "-m", "lic_zoo", command, "-", "-o", out, *options]
        result = subprocess.run(arguments, input=data, capture_output=True, check=True)
        assert b"->" in result.stderr
        return result.stdout

    data = piped("compress", Path("photo.png").read_bytes(), "--model", "lite")
    assert lic_zoo.decode(data).size == (128, 96)
    if out == "-":
        assert psnr(Image.open(io.BytesIO(piped("decompress", data))), photograph()) > 30
    assert files() == ["photo.png"]


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        ("--help", ["torch"]),
        ("list", ["torch"]),
        ("info a.lic", ["torch"]),
        ("info a.safetensors", ["torch"]),
        ("compress photo.png", ["timm", "compressai", "matplotlib", "torch._dynamo"]),
    ],
)
def test_commands_import_only_what_they_need(cli, lite, arguments, absent):
    Path("a.lic").write_bytes(lic_zoo.encode(photograph()))
    lite.save("a.safetensors")
    result = run_python("-X", "importtime", "-m", "lic_zoo", *arguments.split())
    assert result.returncode == 0
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & set(absent)
