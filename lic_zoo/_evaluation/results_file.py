"""Saving `Results` as JSON, and opening the results and study folders of every release."""

import csv
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import xxhash
from pydantic import TypeAdapter, ValidationError

from lic_zoo._evaluation.image_sets import listed_set
from lic_zoo._evaluation.results import (
    MS_SSIM,
    STANDARD,
    Axis,
    Curve,
    Results,
    Row,
    mean_curves,
    new_curve,
    variant,
)
from lic_zoo._utils.files import read_file, write_file
from lic_zoo.errors import UsageError

STUDY_RESULTS = "results.json"


def save_results(results: Results, path: Path) -> None:
    content = asdict(results) | {"axes": [axis._asdict() for axis in results.axes]}
    write_file(path, json.dumps({"images": content.pop("rows"), **content}, indent=1).encode())


def from_json(content: dict[str, Any], path: Path) -> Results:
    """Validate the parsed content of a results file, and upgrade it if it is an older one."""
    try:
        results = TypeAdapter(Results).validate_python(
            {"rows": content.get("images", []), **content}
        )
    except ValidationError as cause:
        error = cause.errors()[0]
        place = ".".join(map(str, error["loc"]))
        raise UsageError(
            f"{path} is not a valid output of eval --json: {place}: {error['msg']}."
        ) from None
    results = replace(results, curves=[new_curve(**curve) for curve in results.curves])
    if not results.test_set.get("name"):
        results = _upgrade_from_0_2(results, path)
    # Up to 0.3, every other metric was a distortion.
    axes = [STANDARD.get(name) or Axis(name, name.upper()) for name in results.metrics]
    return replace(results, axes=results.axes or axes)


def _upgrade_from_0_2(results: Results, path: Path) -> Results:
    """Add what a file of version 0.2 lacks, the test set and some of the means, from its rows."""
    rows = [row for row in results.rows if row["image"] not in results.left_out and row["bpp"]]
    if not rows:
        raise UsageError(f"{path} has no rows under 'images', so its test set is not known.")
    names = {curve["name"] for curve in results.curves}
    for row in rows:
        if row["curve"] not in names:
            raise UsageError(f"{path} has rows of a curve '{row['curve']}' that 'curves' lacks.")
        score = row.get("ms_ssim")
        row["ms_ssim_db"] = None if score is None else STANDARD[MS_SSIM].quality(score)
    # That release added published curves to Kodak, and to no other images.
    known = [curve | {"origin": "published"} for curve in results.curves if curve["source"]]
    pixels = {row["image"]: round(8 * row["bytes"] / row["bpp"]) for row in rows}
    return replace(
        results,
        curves=[*mean_curves(rows), *known],
        test_set=listed_set(pixels, "kodak" if known and len(pixels) == 24 else None),
        metrics=list(dict.fromkeys(result["metric"] for result in results.bd_rates)),
    )


def label_digest(label: str) -> str:
    """Return the hash that ends the name of a variant's folder in a study."""
    return xxhash.xxh32_hexdigest(label.encode(errors="replace"))[:6]


def read_study_of_0_3(folder: Path) -> Results:
    """Gather a study from the labels in its `results.csv` and the `result.json` of each run."""
    rows: list[Row] = []
    curves: list[Curve] = []
    table = read_file(folder / "results.csv", UsageError).decode("utf-8-sig", "replace")
    try:
        for line in csv.DictReader(table.splitlines(keepends=True)):
            runs: dict[int, list[Results]] = {}
            # The table has an apostrophe before a label that looks like a formula.
            for label in dict.fromkeys([line["variant"], line["variant"].removeprefix("'")]):
                for file in sorted(folder.glob(f"*-{label_digest(label)}/seed-*/result.json")):
                    if file.parent.suffix != ".old":
                        run = json.loads(file.read_bytes())
                        costs = {"parameters": run["parameters"], "macs_per_pixel": run["macs"]}
                        own = Results(run.get("rows", []), [new_curve("", run["points"], **costs)])
                        runs.setdefault(int(file.parent.name.split("-")[1]), []).append(own)
                if runs:
                    own_rows, curve = variant(label, runs)
                    rows += own_rows
                    curves.append(curve)
                    break
    except (OSError, ValueError, KeyError, TypeError) as cause:
        raise UsageError(f"{folder} is not the output of a study: {cause!r}.") from cause
    if not curves:
        raise UsageError(f"{folder} holds no finished run of a study.")
    name = folder.resolve().name
    return Results(rows, curves, test_set={"name": name, "listing": str(folder.resolve())})
