"""Peak memory and time on large pictures, each in a process of its own."""

import json

import pytest
from helpers import photograph, run_python
from PIL import Image

_ROUND_TRIP = """
import json, re, sys, time, lic_zoo
picture, name, weights = sys.argv[1:]
model = lic_zoo.build_model(name, weights=weights or None, pretrained=name == "lite")
began = time.perf_counter()
data = lic_zoo.encode(picture, model=model)
encoded = time.perf_counter()
lic_zoo.decode(data, model=model)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([encoded - began, time.perf_counter() - encoded, peak / 1e9]))
"""


@pytest.mark.parametrize(
    ("name", "width", "height", "gigabytes"),
    [
        ("lite", 1265, 949, 2),
        ("lite", 4000, 3000, 2),
        ("mlic++", 4000, 3000, 4),
        ("mlic+", 2048, 1365, 8),
    ],
)
def test_round_trip(benchmark, note, stand_ins, tmp_path, name, width, height, gigabytes):
    Image.fromarray(photograph(height, width)).save(path := tmp_path / "large.bmp")
    arguments = "-c", _ROUND_TRIP, path, name, stand_ins.get(name, "")
    result = benchmark.pedantic(run_python, arguments, rounds=1)
    assert result.returncode == 0, result.stderr
    encoding, decoding, peak = json.loads(result.stdout)
    note(
        f"{name} at {width}×{height}: encode {encoding:.1f} s, decode "
        f"{decoding:.1f} s, peak {peak:.2f} GB"
    )
    assert peak < gigabytes
