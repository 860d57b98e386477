"""The time and the memory of encoding and decoding."""

import os
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from benchmarks.common import coding_jobs, compressai_elic, is_shipped, peak_megabytes
from helpers import needs_compressai, photograph, run_python
from PIL import Image

import lic_zoo
from lic_zoo._bitstream import guard


@pytest.fixture(scope="module")
def elic(image):
    return coding_jobs(compressai_elic(), image)


@pytest.fixture(scope="module", params=["lite", "mlicv2-small", "mlic++", "mlicv2", "dcae"])
def named_jobs(request, build, image):
    return request.param, coding_jobs(build(request.param), image)


@needs_compressai
@pytest.mark.parametrize("direction", ["encoding", "decoding"])
def test_coding(measure, row, named_jobs, elic, direction):
    name, jobs = named_jobs
    row["Work"] = f"`{name}`, {direction}"
    measure(jobs[direction], elic[direction], "Relative to ELIC")


@pytest.mark.parametrize(
    ("name", "job", "width", "height"),
    [
        ("lite", "plain", 768, 512),
        ("mlicv2-small", "plain", 64, 64),
        ("mlicv2-small", "plain", 768, 512),
        ("mlicv2-small", "plain", 1920, 1080),
        ("mlicv2-small", "bpp", 768, 512),
        ("mlicv2-small", "batch", 64, 64),
        ("mlicv2-small", "refine", 768, 512),
        ("mlicv2", "fixed", 768, 512),
    ],
)
def test_interfaces(measure, row, tiny, tmp_path, name, job, width, height):
    """CPU time on one thread. `BASELINE` may name a folder with the source of another release."""
    row["Work"] = f"`{name}`, {job}, {width}×{height}"
    size = (32, 32) if tiny else (height, width)

    def run(source):
        env = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
        weights = name
        if not is_shipped(name):  # Each release saves its own, since it may not read a newer one.
            weights = tmp_path / f"{Path(source).name}.safetensors"
            script = (
                f"from helpers import *; lively({'narrow' * tiny}({name!r})).save(r'{weights}')"
            )
            run_python("-c", script, env=env, cwd=Path(source, "tests"), check=True)
        jobs = Path(__file__).with_name("jobs.py")
        result = run_python(jobs, weights, job, *size, env=env, check=True)
        return np.array(result.stdout.split(), float)

    baseline = os.environ.get("BASELINE") and run(Path(os.environ["BASELINE"]).resolve())
    ours = measure(partial(run, Path(lic_zoo.__file__).parents[1]), rounds=1)
    row.pop("Time, s", None)  # That is the time of the whole process.
    for place, column in enumerate(["Encoding, s", "Decoding, s", "Peak memory, MB"]):
        row[column] = f"{ours[place]:.4g}"
        if isinstance(baseline, np.ndarray):
            row[column] += f" ({ours[place] / baseline[place]:.2f} of the baseline)"


@needs_compressai
@pytest.mark.parametrize(("name", "quality"), [("mbt2018", 3), ("cheng2020-attn", 2)])
def test_serial(measure, row, image, tiny, tmp_path, name, quality):
    from compressai_stand_ins import theirs, zoo

    reference = theirs(name, *(() if tiny else zoo.cfgs[name][quality]))
    torch.save(reference.state_dict(), tmp_path / "model.pth")
    protect, fixed_bits = guard.protect_wavefront, []

    def count_fixed_bits(decisions, tolerance, lengths):
        """Count all the guard's bits except the one bit that each doubtful element costs."""
        syndrome = protect(decisions, tolerance, lengths)
        table, doubtful = syndrome.table, np.count_nonzero(decisions.margin < tolerance)
        length_bits = table.bits(np.bincount([syndrome.length // 2], minlength=len(table.counts)))
        flag_bits = -np.log2(1 - guard.SHIFT_PROBABILITY[0])
        fixed_bits.append(syndrome.length - doubtful + length_bits + flag_bits)
        return syndrome

    with mock.patch.object(guard, "protect_wavefront", count_fixed_bits):
        ours = coding_jobs(lic_zoo.load_model(tmp_path / "model.pth"), image)
    row["Decoding"] = f"`{name}`"
    measure(ours["decoding"], coding_jobs(reference, image)["decoding"], "Relative to CompressAI")
    row["Guard, bpp"] = f"{sum(fixed_bits) / image[0, 0].numel():.4f}"


@needs_compressai
@pytest.mark.skipif("hpcm-base" not in lic_zoo.list_recipes(), reason="needs the plugin hpcm")
@torch.no_grad()
def test_hpcm(measure, row, image):
    row["Forward pass"] = "`hpcm-base`"
    ours = lic_zoo.build_model("hpcm-base").eval()
    measure(partial(ours, image), partial(compressai_elic(), image), "Relative to ELIC")


def test_startup(measure, row, tmp_path):
    Image.fromarray(photograph(512, 768)).save(path := tmp_path / "photo.png")
    row["Command"] = "`lic-zoo compress`"
    arguments = "compress", path, "--model", "lite", "--force"
    command = partial(run_python, "-m", "lic_zoo", *arguments, check=True)
    measure(command, partial(run_python, "-c", "import torch"), "Relative to `import torch`")


@pytest.fixture
def round_trip(measure, row, build, tiny, tmp_path):
    """Measure `lic-zoo compress` and then `lic-zoo decompress`, each in a new process."""

    def run(name, width, height):
        build(name).save(weights := tmp_path / "model.safetensors")
        pixels = photograph(64, 64) if tiny else photograph(height, width)
        Image.fromarray(pixels).save(original := tmp_path / "large.bmp")
        coded, decoded = tmp_path / "large.lic", tmp_path / "decoded.bmp"
        commands = (
            ["compress", original, "-o", coded, "--no-enhance"],
            ["decompress", coded, "-o", decoded],
        )
        row["Round trip"] = f"`{name}`, {width}×{height}"
        peaks = measure(
            lambda: [peak_megabytes("lic_zoo", *c, "--model", weights) for c in commands], rounds=1
        )
        row["Peak memory, GB"] = f"{max(peaks) / 1000:.1f}"

    return run


@pytest.mark.parametrize("name", ["lite", "mlicv2-small"])
def test_large(round_trip, name):
    round_trip(name, 4000, 3000)


@pytest.mark.parametrize("side", [1024, 2048])
@pytest.mark.parametrize("name", ["mlic+", "mlic++", "mlicv2"])
def test_scaling(round_trip, name, side):
    """The entropy model takes both sizes in one tile, so a quadratic context shows its cost."""
    round_trip(name, side, side)
