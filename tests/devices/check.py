"""Check and measure a device: `make gpu`, or `make gpu DEVICE=cpu` for a short form.

Each part runs in its own process with a deadline, so a crash or a hang stops no other part. The
output folder receives each part's log, the `.lic` files that the device wrote, and results.json,
which is updated after every part.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path

import joblib
import psutil
import torch
from devices import checks, measurements

from lic_zoo._utils.devices import choose_device
from lic_zoo._utils.files import write_file

TESTS = Path(__file__).parents[1]

# `--compile` compiles only the transforms, so there is one family for each kind of transform.
_COMPILED = "compressai", "lite", "mlic+", "mlicv2", "dcae"
_LEFT_OUT_ON_A_CPU = {f"compiled-{family}" for family in _COMPILED[1:]}
CHECKS = {
    "coding": checks.coding,
    "training": checks.training,
    "amp": checks.amp,
    "distributed": checks.distributed,
    "files": checks.files,
    **{f"compiled-{family}": partial(checks.compiled, family) for family in _COMPILED},
}
PARTS = CHECKS | {"times": measurements.times, "throughput": measurements.throughput}

# Each phase has its parts and its deadline, in seconds from the start. The checks run in parallel,
# and each measurement runs alone. The last deadline keeps a GPU's run under eight minutes.
PHASES = [(list(CHECKS), 240), (["times"], 300), (["throughput"], 460)]
_CPU_TIME_FACTOR = 3


def part_command(name, device, out):
    return [sys.executable, "-m", "devices.check", f"--device={device}", f"--out={out}", name]


def run_in_new_process(name, device, out, deadline, threads):
    """Return the outcome of one part, with whatever figures it saved before it ended."""
    saved, began = out / f"{name}.json", time.monotonic()
    saved.unlink(missing_ok=True)
    env = os.environ | {"OMP_NUM_THREADS": str(threads)}
    with (out / f"{name}.log").open("w") as log:
        command = part_command(name, device, out)
        process = psutil.Popen(command, cwd=TESTS, env=env, stdout=log, stderr=subprocess.STDOUT)
        try:
            status = "failed" if process.wait(max(deadline - began, 0)) else "passed"
        except psutil.TimeoutExpired:
            status = "timed out"
            for member in (*process.children(recursive=True), process):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    figures = json.loads(saved.read_text()) if saved.exists() else {}
    saved.unlink(missing_ok=True)
    return {"status": status, "seconds": round(time.monotonic() - began), "figures": figures}


def run_all(device, out):
    """Run every part, and return True if all of them passed."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    results = {"device": name, "torch": torch.__version__, "parts": {}}
    began, cores, short = time.monotonic(), joblib.cpu_count(), device.type == "cpu"
    for parts, seconds in PHASES:
        parts = [part for part in parts if not (short and part in _LEFT_OUT_ON_A_CPU)]
        deadline = began + seconds * (_CPU_TIME_FACTOR if short else 1)
        with ThreadPoolExecutor(cores) as pool:
            arguments = device, out, deadline, max(cores // len(parts), 1)
            running = {pool.submit(run_in_new_process, part, *arguments): part for part in parts}
            for finished in as_completed(running):
                part, outcome = running[finished], finished.result()
                results["parts"][part] = outcome
                write_file(out / "results.json", json.dumps(results, indent=1).encode())
                print(f"{part}: {outcome['status']} in {outcome['seconds']} s", flush=True)
                for subject, figures in outcome["figures"].items():
                    print(f"  {subject}: {figures}", flush=True)
    print(f"The results and the logs are in {out}.")
    return all(outcome["status"] == "passed" for outcome in results["parts"].values())


def run_in_this_process(name, device, out):
    """Run one part, which yields names with their figures. An `error` among them is a failure."""
    results = {}
    for subject, figures in PARTS[name](device, out) or ():
        results[subject] = figures
        write_file(out / f"{name}.json", json.dumps(results).encode())
    return not any("error" in figures for figures in results.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="run only this part")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    target = choose_device(options.device), options.out.resolve()
    sys.exit(not (run_in_this_process(options.part, *target) if options.part else run_all(*target)))
