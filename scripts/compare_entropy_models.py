"""Train narrow entropy models on lite's frozen transform, and print their figures on Kodak.

python scripts/compare_entropy_models.py TRAIN KODAK OUT
"""

import argparse
import json
import subprocess
import sys
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image

import lic_zoo

LMBDA = 0.0118  # The centre of lite's range, where its transform needs no gain.

_HYPERPRIOR = {
    "hyperprior": {"channels": 32, "hidden": 32},
    "parameters": {"hidden": [48], "relative": True},
}
_SLICED = {**_HYPERPRIOR, "residual": {"hidden": [8]}, "skip": None}
_CHANNEL = {"channel": {"hidden": [16]}}
_LINEAR = {**_SLICED, "contexts": {**_CHANNEL, "inter": {"expansion": 1}}}
NARROW: dict[str, dict[str, Any]] = {
    "factorized": {},
    "hyperprior": _HYPERPRIOR,
    "hyperprior with magnitude": {**_HYPERPRIOR, "hyperprior": "magnitude"},
    "mlic": {**_SLICED, "slices": 10, "contexts": _CHANNEL},
    "mlic+": {**_SLICED, "contexts": _CHANNEL},
    "mlic++": _LINEAR,
    "mlicv2": _LINEAR,
    "dcae": {**_SLICED, "contexts": {"dictionary": {"channels": 32}}},
}
STAGE = {
    "name": "fit",
    "steps": 250,
    "learning_rate": 2e-3,
    "warmup": 0.05,
    "decay": 0.6,
    "crop": 128,
    "objective": "symbols",
}
# On small crops z is all border, and a hyperprior can then go wild inside a whole picture.
LARGER = {**STAGE, "name": "larger", "steps": 25, "learning_rate": 7e-4, "warmup": 0.1, "crop": 256}
SCHEDULE = {"adam": {"entropy_model.priors": 15}, "batch_size": 4, "stages": [STAGE, LARGER]}


def run(*arguments: object) -> None:
    command = [sys.executable, "-m", "lic_zoo", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("train", "kodak", "out"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", nargs="+", choices=NARROW, default=NARROW)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    (schedule := options.out / "schedule.yaml").write_text(yaml.safe_dump(SCHEDULE))
    transform = lic_zoo.build_model("lite", pretrained=True).recipe["transform"]
    # Only the transform is carried over, so that no row starts from lite's trained hyperprior.
    bare = {"transform": transform, "entropy_model": "factorized", "lmbda": LMBDA}
    lic_zoo.build_model(bare, warm_start="lite").save(first := options.out / "start.safetensors")
    print("| Entropy model | bpp | PSNR | Parameters | Decoding, s | Table refiners save |")
    print("|---|---|---|---|---|---|")
    for name in options.only:
        folder, recipe = options.out / name, options.out / f"{name}.yaml"
        entropy_model = {"extends": name.split()[0], "distribution": "logistic", **NARROW[name]}
        recipe.write_text(
            yaml.safe_dump({"transform": transform, "entropy_model": entropy_model, "lmbda": LMBDA})
        )
        start = "--warm-start", first, "--freeze", "transform", "--resume"
        run(
            "train",
            recipe,
            "--data",
            options.train,
            "--out",
            folder,
            "--schedule",
            schedule,
            *start,
        )
        weights, results = folder / "last.safetensors", folder / "kodak.json"
        alone = "--codecs", "none", "--published", "none", "--force"
        run("eval", options.kodak, "--model", weights, "--json", results, *alone)
        (point,) = json.loads(results.read_text())["curves"][0]["points"]
        plain = lic_zoo.load_model(weights, refiners=[])
        rows = json.loads(results.read_text())["images"]
        before = sum(
            len(lic_zoo.encode(np.asarray(Image.open(row["image"])), model=plain)) for row in rows
        )
        saving = 1 - sum(row["bytes"] for row in rows) / before
        data = lic_zoo.encode(np.asarray(Image.open(rows[0]["image"])), model=plain)
        seconds = min(timeit.repeat(partial(lic_zoo.decode, data, model=plain), number=1, repeat=3))
        size = sum(parameter.numel() for parameter in plain.entropy_model.parameters())
        print(
            f"| {name} | {point['bpp']:.3f} | {point['psnr']:.2f} | {size / 1e6:.2f}M "
            f"| {seconds:.2f} | {saving:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
