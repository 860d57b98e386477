"""The exported decoder of `lite` beside lic_zoo's, on one thread and in CPU time. Linux only."""

import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from helpers import photograph

import lic_zoo
from lic_zoo._export.package import export

_ROUNDS = 7
_WITH_PEAK = """
import atexit, re, runpy, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""


def _cpu_seconds():
    return time.process_time() + sum(os.times()[2:4])


def _compare(title, jobs):
    times = {name: [] for name in jobs}
    for _ in range(_ROUNDS + 1):
        for name, job in jobs.items():
            began = _cpu_seconds()
            job()
            times[name].append(_cpu_seconds() - began)
    ours, exported = (statistics.median(each[1:]) for each in times.values())
    print(f"{title}: {exported:.3f} s, against {ours:.3f} s: {exported / ours:.2f}", flush=True)


def decoder():
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as temporary:
        folder, peaks = Path(temporary), {}
        export(lic_zoo.load_model("lite"), folder / "project/exported")
        subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
        install = [folder / "env/bin/pip", "install", "--quiet", folder / "project/exported"]
        subprocess.run(install, check=True)
        size = sum(p.stat().st_size for p in (folder / "env/lib").rglob("*") if p.is_file())
        print(f"Environment: {size / 1e6:.0f} MB")
        small, large = (lic_zoo.encode(photograph(*size)) for size in ((512, 768), (1080, 1920)))
        (folder / "photo.lic").write_bytes(small)

        def process(python, module, *arguments):
            command = [python, "-c", _WITH_PEAK, module, *arguments, "photo.lic", "--force"]
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            output = subprocess.check_output(
                command, cwd=folder, env=one_thread, stderr=subprocess.DEVNULL
            )
            peaks[module] = round(int(output.split()[-1]) * 1024 / 1e6)

        jobs = {
            "lic_zoo": lambda: process(sys.executable, "lic_zoo", "decompress"),
            "exported": lambda: process(folder / "env/bin/python", "exported", "--threads=1"),
        }
        _compare("Whole process, 768×512", jobs)
        print(f"Peak memory in MB: {peaks}")
        sys.path.append(str(folder / "project/exported/src"))
        package = importlib.import_module("exported")
        for title, data in (("768×512", small), ("1920×1080", large)):
            jobs = {
                "lic_zoo": lambda data=data: lic_zoo.decode(data),
                "exported": lambda data=data: package.decode(data, threads=1),
            }
            _compare(f"Once loaded, {title}", jobs)
