"""Reading rate-distortion curves from files: CompressAI's results JSON, our JSON, CSV and TSV."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lic_zoo._evaluation.curve_tables import Line, split_table, table_curves
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.results import Results
from lic_zoo._evaluation.results_file import curves_of, from_json
from lic_zoo._utils.files import PathLike, read_file
from lic_zoo.errors import UsageError

CurveFiles = PathLike | Sequence[PathLike] | Mapping[str, PathLike]


@dataclass(frozen=True)
class CurveFile:
    """The curves of one file. `results` is set only if `evaluate` wrote the file."""

    path: Path
    curves: list[Curve]
    results: Results | None = None


def labelled_paths(files: CurveFiles) -> list[tuple[str | None, str]]:
    """Return each file's label and path. A string may be `LABEL=FILE`, unless that path exists."""
    listed: Any = [files] if isinstance(files, str | os.PathLike) else files
    paths = listed.values() if isinstance(listed, Mapping) else listed
    if not isinstance(paths, Collection) or not all(
        isinstance(p, str | os.PathLike) for p in paths
    ):
        raise UsageError(
            f"curves must be a list of files, or a mapping from labels to files, not {files!r:.80}."
        )
    if isinstance(listed, Mapping):
        return [(str(label), os.fspath(path)) for label, path in listed.items()]
    pairs: list[tuple[str | None, str]] = []
    for path in paths:
        label, equals, rest = os.fspath(path).partition("=")
        has_label = equals and isinstance(path, str) and not os.path.exists(path)
        pairs.append((label, rest) if has_label else (None, os.fspath(path)))
    return pairs


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content and content[key] != value:
            raise ValueError(f"the key '{key}' appears twice")
        content[key] = value
    return content


def _compressai_table(content: dict[str, Any]) -> list[Line]:
    """Convert CompressAI's lists of results into a header and rows."""
    columns = content.get("results", content)
    if not isinstance(columns, dict):
        raise UsageError("'results' must map bpp, and psnr or ms-ssim, to lists of numbers.")
    lists = {key: values for key, values in columns.items() if isinstance(values, list)}
    lists = lists or {key: [value] for key, value in columns.items()}
    if len({len(values) for values in lists.values()}) > 1:
        lengths = ", ".join(f"{key} has {len(values)}" for key, values in lists.items())
        raise UsageError(f"its lists differ in length: {lengths}.")
    rows = enumerate(zip(*lists.values(), strict=True), 1)
    points = [(f"point {number}", [str(cell).strip() for cell in row]) for number, row in rows]
    return [("its results", list(lists)), *points]


def _parse(path: Path, metrics: Collection[str]) -> CurveFile | dict[str, Any]:
    """Return the curves of a table or of CompressAI's JSON. Our own JSON is returned as a dict."""
    data = read_file(path, UsageError)
    text = data.decode(json.detect_encoding(data), "backslashreplace")
    name = path.stem
    if path.suffix.lower() != ".json" and not text.lstrip().startswith("{"):
        lines = split_table(text, metrics)
    else:
        try:
            content = json.loads(text, object_pairs_hook=_reject_duplicate_keys)
        except (ValueError, RecursionError) as cause:
            raise UsageError(f"it is not valid JSON: {cause}.") from None
        if not isinstance(content, dict):
            raise UsageError(
                "it is neither CompressAI's results JSON nor the output of eval --json."
            )
        if "curves" in content:
            return content
        content = {key.strip().lower(): value for key, value in content.items()}
        name = str(content.get("name") or "").strip() or name
        lines = _compressai_table(content)
    points = table_curves(lines, metrics)
    source = f"the file {path}"
    return CurveFile(path, [Curve(own or name, points[own], source, "file") for own in points])


def read_curves(
    path: PathLike, label: str | None = None, metrics: Collection[str] = ()
) -> CurveFile:
    """Read a curve file. `label` renames its curves, and `metrics` names extra columns to read."""
    path = Path(path)
    try:
        file = _parse(path, metrics)
    except UsageError as cause:
        raise (cause if cause.__cause__ else UsageError(f"{path}: {cause}")) from None
    if isinstance(file, dict):
        results = from_json(file, str(path))
        own = [curve for curve in curves_of(results) if curve.origin != "published"]
        file = CurveFile(path, own, results)
    if not label:
        return file
    several = len(file.curves) > 1
    renamed = [replace(c, name=f"{label}: {c.name}" if several else label) for c in file.curves]
    return replace(file, curves=renamed)
