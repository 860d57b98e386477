"""Check a device, measure it, and train on it: `make gpu`. On a CPU, every part is shortened.

This runs from the source tree, with no network, and imports only what training and coding need.
Each part runs in its own process with a deadline, so a crash or a hang stops no other part. After
every part, OUT/gpu.tar is written again with results.json, the logs and the files made so far.
"""

import argparse
import importlib.util
import json
import os
import pkgutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

NEEDED = {
    "constriction": "constriction",
    "joblib": "joblib",
    "lazy_loader": "lazy-loader",
    "numpy": "numpy",
    "PIL": "pillow",
    "pydantic": "pydantic",
    "safetensors": "safetensors",
    "torch": "torch",
    "tqdm": "tqdm",
    "xxhash": "xxhash",
    "yaml": "pyyaml",
}
"""The modules that the parts import, with their packages."""

_COMPILED = "lite", "compressai", "mlic+", "mlicv2", "dcae"
_LEFT_OUT_ON_A_CPU = {"captured", *(f"compiled-{family}" for family in _COMPILED[1:])}
_OTHERS = "captured", "distributed", "files", "coding", "training", "amp", "metrics"
CHECKS = {
    "rehearsal": ["job:rehearsal"],
    **{f"compiled-{family}": ["checks:compiled", family] for family in _COMPILED},
    **{name: [f"checks:{name}"] for name in _OTHERS},
}
PARTS = CHECKS | {
    "times": ["measurements:times"],
    "throughput": ["measurements:throughput"],
    "compiled-throughput": ["measurements:compiled_throughput"],
    "job": ["job:job"],
}
"""The function of each part, and any arguments that it takes before the options."""

PHASES = [(list(CHECKS), 270), (["times"], 60), (["throughput"], 400)]
PHASES += [(["compiled-throughput"], None), (["job"], None)]
"""The parts that run in parallel, and the seconds that they get. A measurement runs alone."""

_CPU_TIME_FACTOR = 3


def part_command(name, options):
    return [sys.executable, "-m", "devices.check", *options.words, "--part", name, options.folder]


def run_in_new_process(name, options, deadline, threads):
    """Return the outcome of one part, with whatever figures it saved before it ended."""
    saved, began = options.folder / f"{name}.json", time.monotonic()
    env = os.environ | {"OMP_NUM_THREADS": str(threads)}
    with (options.folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(part_command(name, options), env=env, stdout=log, stderr=log)
    try:
        status = "failed" if process.wait(deadline and max(deadline - began, 0)) else "passed"
    except subprocess.TimeoutExpired:
        status = "timed out"
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
    figures = json.loads(saved.read_text()) if saved.exists() else {}
    return {"status": status, "seconds": round(time.monotonic() - began), "figures": figures}


def write_archive(results, folder, archive):
    (folder / "results.json").write_text(json.dumps(results, indent=1))
    partial = archive.with_suffix(".partial")
    with tarfile.open(partial, "w") as tar:
        for path in sorted(folder.iterdir()):
            if path.name[0] != ".":  # A running part may be about to rename such a file.
                tar.add(path, f"gpu/{path.name}")
    partial.replace(archive)


def run_all(options):
    """Run the chosen parts, and return True if all of them passed."""
    import torch

    device, short = options.device, options.device.type == "cpu"
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    results = {"device": name, "torch": torch.__version__, "parts": {}}
    left_out = _LEFT_OUT_ON_A_CPU if short else set()
    left_out = left_out | {"compiled-throughput"} | (set() if options.data else {"job"})
    chosen, cores = set(options.only or set(PARTS) - left_out), torch.get_num_threads()
    archive = options.out / "gpu.tar"
    for parts, seconds in PHASES:
        parts = [part for part in parts if part in chosen]
        deadline = seconds and time.monotonic() + seconds * (_CPU_TIME_FACTOR if short else 1)
        arguments = options, deadline, max(cores // max(len(parts), 1), 1)
        with ThreadPoolExecutor(cores) as pool:
            running = {pool.submit(run_in_new_process, part, *arguments): part for part in parts}
            for finished in as_completed(running):
                part, outcome = running[finished], finished.result()
                results["parts"][part] = outcome
                write_archive(results, options.folder, archive)
                print(f"{part}: {outcome['status']} in {outcome['seconds']} s", flush=True)
                for subject, figures in outcome["figures"].items():
                    print(f"  {subject}: {figures}", flush=True)
                if outcome["status"] != "passed":
                    print((options.folder / f"{part}.log").read_text()[-3000:], flush=True)
    print(f"The results and the logs are in {archive}.")
    return all(outcome["status"] == "passed" for outcome in results["parts"].values())


def run_in_this_process(name, options):
    """Run one part, which yields names with their figures. An `error` among them is a failure."""
    from lic_zoo._utils.files import write_file

    # An exception lets the part stop the processes that it has started.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("The part was stopped."))
    (function, *arguments), results = PARTS[name], {}
    for subject, figures in pkgutil.resolve_name(f"devices.{function}")(*arguments, options):
        results[subject] = figures
        write_file(options.folder / f"{name}.json", json.dumps(results).encode())
    return not any("error" in figures for figures in results.values())


def main(words):
    parser = argparse.ArgumentParser("make gpu ARGS=", description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda")
    add("--out", type=Path, default=Path("build"), help="the folder for gpu.tar")
    add("--only", nargs="+", choices=PARTS, metavar="PART", help=f"some of: {', '.join(PARTS)}")
    add("--data", type=Path, help="a folder of images, on which the part `job` trains mlicv2-base")
    add("--validation", type=Path, help="a folder of validation images for the job")
    add("--minutes", type=float, help="the job's training time, by default its schedule's")
    add("--batch-size", type=int, help="the job's batch size, by default its schedule's")
    add("--crop", type=int, help="the side of the job's crops, by default its schedule's")
    add("--start", default="mlicv2-small", help="the weights that the job starts from")
    add("--run", type=Path, default=Path("build/mlicv2-base"), help="the job's run, which resumes")
    add("--eager", action="store_true", help="train in float32, and without compiling")
    add("--part", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args(words, argparse.Namespace(words=words))
    if "job" in (options.only or ()) and not options.data:
        parser.error("the part `job` needs --data")
    if missing := [name for module, name in NEEDED.items() if not importlib.util.find_spec(module)]:
        sys.exit(
            f"{sys.executable} lacks these packages: {' '.join(missing)}. Install them, or put "
            "them on PYTHONPATH, or choose another Python with PYTHON=PATH."
        )

    from lic_zoo import LicError
    from lic_zoo._utils.devices import choose_device

    try:
        options.device = choose_device(options.device)
    except LicError as error:
        sys.exit(f"{error} To rehearse on a CPU, run `make gpu DEVICE=cpu`.")
    if options.part:
        options.folder = Path(options.part[1])
        return run_in_this_process(options.part[0], options)
    options.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        options.folder = Path(folder)
        return run_all(options)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
