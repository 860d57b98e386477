"""One bad file or folder does not end a batch, and is never passed over in silence."""

import errno
import os
import shutil
from pathlib import Path

import pytest
from PIL import Image

from lic_zoo._cli.jobs import plan_jobs
from lic_zoo._codec.codec import Encoder

pytestmark = pytest.mark.usefixtures("lite_by_default")


@pytest.fixture
def images(cli):
    for name in ("in/a.png", "in/sub/b.png", "in/z.png"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.open("photo.png").crop((0, 0, 24 if "z" in name else 32, 32)).save(name)


def deny(monkeypatch, owner, name, part):
    """Make a function refuse some paths. Permissions would not stop the tests as root."""
    original = getattr(owner, name)

    def guarded(path=".", *arguments, **options):
        if str(path).endswith(part):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return original(path, *arguments, **options)

    monkeypatch.setattr(owner, name, guarded)


def test_an_unreadable_subfolder_is_named(cli, images, monkeypatch):
    deny(monkeypatch, os, "scandir", "sub")
    assert "Cannot read in/sub" in cli("compress", "in", code=1).err
    assert sorted(map(str, Path("in").glob("*.lic"))) == ["in/a.lic", "in/z.lic"]
    assert "Cannot read in/sub" in cli("eval", "in", "--codecs", "none", code=1).err
    assert "Permission denied" in cli("compress", "in/sub", code=1).err


def test_an_output_folder_that_cannot_be_entered(cli, images, monkeypatch):
    deny(monkeypatch, os, "stat", "sub/b.lic")
    assert "Cannot write out/sub/b.lic" in cli("compress", "in", "-o", "out", code=1).err
    assert Path("out/z.lic").exists()


def test_a_name_that_is_too_long(cli, images):
    shutil.copy("in/a.png", f"in/{'n' * 251}.png")
    shutil.copy("in/a.png", f"in/{'n' * 251}.jpg")
    assert "2 of 5 files failed" in cli("compress", "in", code=1).err
    assert Path("in/z.lic").exists()


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't allocate memory")])
def test_no_memory_for_one_image(cli, images, monkeypatch, error):
    original = Encoder.__call__

    def encode(self, picture):
        if picture.rgb.shape[1] > 24:
            raise error
        return original(self, picture)

    monkeypatch.setattr(Encoder, "__call__", encode)
    assert "memory" in cli("compress", "in", code=1).err
    assert Path("in/z.lic").exists()


def test_planning_many_inputs_of_one_name_is_linear(monkeypatch):
    calls, original = [], os.path.abspath
    monkeypatch.setattr(os.path, "abspath", lambda path: calls.append(1) or original(path))
    jobs = plan_jobs([Path(f"{n}/a.png") for n in range(300)], "out/", [".png"], lambda _: ".lic")
    assert len({job.target for job in jobs}) == 300
    assert len(calls) < 10 * 300


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_force_keeps_the_mode(cli, mode):
    (target := Path("photo.lic")).touch()
    target.chmod(mode)
    cli("compress", "photo.png", "--force")
    assert (target.stat().st_mode & 0o777, target.stat().st_size > 0) == (mode, True)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640])
def test_an_output_is_no_more_readable_than_its_source(cli, mode):
    Path("photo.png").chmod(mode)
    Path("back.png").touch(0o644)
    cli("compress", "photo.png")
    cli("decompress", "photo.lic", "-o", "back.png", "--force")
    assert [Path(name).stat().st_mode & 0o777 & ~mode for name in ("photo.lic", "back.png")] == [
        0,
        0,
    ]


def test_an_output_that_another_command_makes_meanwhile_is_kept(cli, monkeypatch):
    original = Encoder.__call__

    def encode(self, picture):
        Path("photo.lic").write_text("the other result")
        return original(self, picture)

    monkeypatch.setattr(Encoder, "__call__", encode)
    assert "exists already" in cli("compress", "photo.png", code=1).err
    assert Path("photo.lic").read_text() == "the other result"
    assert sorted(os.listdir()) == ["photo.lic", "photo.png"]


@pytest.mark.skipif(os.name != "posix", reason="needs pipes, and newlines in names")
def test_a_pipe_is_skipped_and_a_newline_is_escaped(cli):
    Path("in").mkdir()
    os.mkfifo("in/pipe.png")
    Image.open("photo.png").save("in/two\nlines.jpg", comment="text")
    Path("in/bad\nname.png").write_text("text")
    result = cli("compress", "in", code=1)
    assert "skipped 1 file" in result.err
    assert result.out.startswith(r"in/two\nlines.jpg -> in/two\nlines.lic")
    assert r"in/bad\nname.png" in result.err
    assert r"in/two\nlines.jpg: not kept" in result.err
