"""Check and measure a device: `make gpu`, or `make gpu DEVICE=cpu` for a short form.

Each part runs in its own process with a time limit, so a crash or a hang stops no other part.
The folder gets results.json after every part, each part's log, and the files that the device wrote.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import torch
from devices import checks, measurements

from lic_zoo._utils.devices import choose_device

TESTS = Path(__file__).parents[1]
CHECKS = {
    part.__name__: part
    for part in (
        checks.coding,
        checks.training,
        checks.amp,
        checks.compiled,
        checks.distributed,
        checks.files,
    )
}
MEASUREMENTS = {part.__name__: part for part in (measurements.throughput, measurements.times)}

# On a GPU the checks run together and the measurements alone, so all is over within 8 minutes.
SECONDS = dict.fromkeys(CHECKS, 240) | {"throughput": 150, "times": 70}
CPU_FACTOR = 3


def run_part(name, device, out):
    """Return the outcome of one part, with whatever figures it saved before it ended."""
    command = [sys.executable, "-m", "devices.check", "--device", str(device), "--out", out]
    figures = out / f"{name}.json"
    figures.unlink(missing_ok=True)
    began = time.monotonic()
    with (out / f"{name}.log").open("w") as log:
        process = psutil.Popen(
            [*command, "--part", name], cwd=TESTS, stdout=log, stderr=subprocess.STDOUT
        )
        try:
            limit = SECONDS[name] * (CPU_FACTOR if device.type == "cpu" else 1)
            status = "failed" if process.wait(limit) else "passed"
        except psutil.TimeoutExpired:
            for each in (*process.children(recursive=True), process):
                each.kill()
            status = "timed out"
    found = json.loads(figures.read_text()) if figures.exists() else {}
    figures.unlink(missing_ok=True)
    return {"status": status, "seconds": round(time.monotonic() - began), "figures": found}


def run_all(device, out):
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    results = {"device": name, "torch": torch.__version__, "parts": {}}
    together = min(len(CHECKS), os.cpu_count() or 1)
    for parts, workers in ((CHECKS, together), (MEASUREMENTS, 1)):
        with ThreadPoolExecutor(workers) as pool:
            outcomes = pool.map(lambda part: run_part(part, device, out), parts)
            for part, outcome in zip(parts, outcomes, strict=True):
                results["parts"][part] = outcome
                (out / "results.json").write_text(json.dumps(results, indent=1))
                print(f"{part}: {outcome['status']} in {outcome['seconds']} s", flush=True)
                for subject, figures in outcome["figures"].items():
                    print(f"  {subject}: {figures}", flush=True)
    print(f"The results and the logs are in {out}.")
    return all(outcome["status"] == "passed" for outcome in results["parts"].values())


def run_here(name, device, out):
    """Run a part, which yields its figures by subject. A subject with an `error` has failed."""
    found = {}
    for subject, figures in (CHECKS | MEASUREMENTS)[name](device, out) or ():
        found[subject] = figures
        (out / f"{name}.json").write_text(json.dumps(found))
    return not any("error" in figures for figures in found.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--part", choices=CHECKS | MEASUREMENTS, help="run only this part")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    place = choose_device(options.device), options.out.resolve()
    sys.exit(not (run_here(options.part, *place) if options.part else run_all(*place)))
