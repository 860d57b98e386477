"""Time and peak memory on large pictures, each in a process of its own. This needs Linux."""

import json
import tempfile
from pathlib import Path

from benchmarks.common import show, subject
from helpers import SHIPPED, photograph, run_python
from PIL import Image

_ROUND_TRIP = """
import json, re, sys, time, lic_zoo
from lic_zoo._network import network

picture, weights = sys.argv[1:]
model, walk, walking = lic_zoo.load_model(weights), network.walk, []

def timed(*arguments):
    began = time.perf_counter()
    y_hat = walk(*arguments)
    walking.append(time.perf_counter() - began)
    return y_hat

network.walk = timed
began = time.perf_counter()
data = lic_zoo.encode(picture, model=model, enhance=False)
encoded, entropy = time.perf_counter(), sum(walking)
lic_zoo.decode(data, model=model)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([encoded - began, time.perf_counter() - encoded, entropy, peak / 1e9]))
"""
_HEADER = ["MODEL", "PICTURE", "ENCODE s", "DECODE s", "ENTROPY MODEL s", "PEAK GB"]


def _rows(name, sizes):
    with tempfile.TemporaryDirectory() as folder:
        subject(name).save(weights := Path(folder, "model.safetensors"))
        for width, height in sizes:
            Image.fromarray(photograph(height, width)).save(picture := Path(folder, "large.bmp"))
            result = run_python("-c", _ROUND_TRIP, picture, weights, check=True)
            yield [name, f"{width}×{height}", *(f"{v:.1f}" for v in json.loads(result.stdout))]


def large():
    names = [*SHIPPED, "mlic++"]
    show(_HEADER, [row for name in names for row in _rows(name, [(4000, 3000)])])


def scaling():
    """The entropy model takes each of these sizes in one piece."""
    sizes = [(side, side) for side in (512, 1024, 2048)]
    names = "mlic+", "mlic++", "mlicv2"
    show(_HEADER, [row for name in names for row in _rows(name, sizes)])
