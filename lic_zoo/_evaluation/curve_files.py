"""Reading curves from files: our results, CompressAI's results JSON, and CSV or TSV tables."""

import csv
import io
import itertools
import json
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from lic_zoo._evaluation.outputs import as_list
from lic_zoo._evaluation.results import (
    MS_SSIM,
    MS_SSIM_DB,
    PSNR,
    STANDARD,
    Point,
    Results,
    new_curve,
    renamed,
    set_value,
)
from lic_zoo._evaluation.results_file import STUDY_RESULTS, from_json, read_study_of_0_3
from lic_zoo._utils.files import PathLike, read_file
from lic_zoo.errors import UsageError

CurveFiles = PathLike | Sequence[PathLike] | Mapping[str, PathLike]
Line = tuple[str, list[str]]
"""A row's location for error messages, such as "line 3", and its cells."""

_DB_OF_MEAN = "db-of-ms-ssim"
_AMBIGUOUS_DB = "MS-SSIM in dB"
_HEADINGS = {
    "bpp": "bpp|(bit)?ratebpp|bitsperpixel(bpp)?",
    PSNR: "(rgb)?psnr(rgb)?(db)?",
    MS_SSIM: "(rgb)?msssim(rgb)?",
    _AMBIGUOUS_DB: "(rgb)?msssim(rgb)?db",
    _DB_OF_MEAN: "dbofmsssim",
    "encode_seconds": "encodingtimes?|encodeseconds",
    "decode_seconds": "decodingtimes?|decodeseconds",
    "name": "name|curve|codec|encoder|method|model|label",
    "image": "image(name)?|picture|file(name)?|seqname|dataset|testset",
}
"""A pattern for each column's heading, in lower case and without spaces or punctuation."""

_TIMES = ("encode_seconds", "decode_seconds")
_QUALITIES = (*STANDARD, _DB_OF_MEAN, _AMBIGUOUS_DB)
_HIGHEST = {"bpp": 100, PSNR: 200, MS_SSIM: 1, MS_SSIM_DB: 200, _DB_OF_MEAN: 200}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:db|bpp)?", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # Errors such as #DIV/0! are not comments.
_MISSING = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|avg\.?:?", re.IGNORECASE)
_AMBIGUOUS_DB_HINT = (
    f"MS-SSIM in dB has two meanings. Name the column {MS_SSIM_DB} if each image's score was "
    f"converted to dB before averaging, or {_DB_OF_MEAN} if the mean score was converted."
)


def labelled_paths(files: CurveFiles) -> list[tuple[str | None, str]]:
    """Return each file's label and path. A string may be `LABEL=FILE`, unless that path exists."""
    paths = as_list(files.values() if isinstance(files, Mapping) else files)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise UsageError(
            f"curves must be a list of files, or a mapping from labels to files, not {files!r:.80}."
        )
    if isinstance(files, Mapping):
        return [(str(label), os.fspath(path)) for label, path in files.items()]
    pairs: list[tuple[str | None, str]] = []
    for path in paths:
        label, equals, rest = os.fspath(path).partition("=")
        has_label = equals and isinstance(path, str) and not os.path.exists(path)
        pairs.append((label, rest) if has_label else (None, os.fspath(path)))
    return pairs


def read_curves(path: PathLike, label: str | None = None, metrics: Collection[str] = ()) -> Results:
    """Read a curve file or a study's folder. Only our own results have a `test_set`.

    `label` renames the curves that are not published, and `metrics` names extra columns to read.
    """
    path = Path(path)
    if os.path.isdir(path) and not (path / STUDY_RESULTS).exists():
        results = read_study_of_0_3(path)
    else:
        results = _read_file(path / STUDY_RESULTS if os.path.isdir(path) else path, metrics)
    names = {curve["name"]: curve["name"] for curve in results.curves}
    if label:
        own = [curve["name"] for curve in results.curves if curve["origin"] != "published"]
        names |= {name: f"{label}: {name}" if len(own) > 1 else label for name in own}
    return renamed(results, names)


def _read_file(path: Path, metrics: Collection[str]) -> Results:
    data = read_file(path, UsageError)
    text = data.decode(json.detect_encoding(data), "backslashreplace")
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        content = _json_object(text) if is_json else {}
        if "curves" not in content:
            content = {key.strip().lower(): value for key, value in content.items()}
            lines = _compressai_table(content) if is_json else _split_table(text, metrics)
            name = str(content.get("name") or "").strip() or path.stem
            facts = {"source": f"the file {path}", "origin": "file"}
            points = _table_curves(lines, metrics)
            return Results([], [new_curve(own or name, points[own], **facts) for own in points])
    except UsageError as cause:
        raise UsageError(f"{path}: {cause}") from None
    return from_json(content, path)


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content and content[key] != value:
            raise ValueError(f"the key '{key}' appears twice")
        content[key] = value
    return content


def _json_object(text: str) -> dict[str, Any]:
    try:
        content = json.loads(text, object_pairs_hook=_reject_duplicate_keys)
    except (ValueError, RecursionError) as cause:
        raise UsageError(f"it is not valid JSON: {cause}.") from None
    if not isinstance(content, dict):
        raise UsageError("it is neither CompressAI's results JSON nor the output of eval --json.")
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


def _column_key(heading: str, metrics: Collection[str]) -> str | None:
    heading = heading.strip().lower()
    if heading.replace("_", "-") == MS_SSIM_DB:
        return MS_SSIM_DB
    letters = re.sub(r"[\W_]", "", heading)
    others = {
        name: re.sub(r"[\W_]", "", name) + "(db)?" for name in metrics if name not in STANDARD
    }
    forms = _HEADINGS | others
    return next((key for key, form in forms.items() if re.fullmatch(form, letters)), None)


def _is_header(cells: list[str], metrics: Collection[str]) -> bool:
    meanings = {_column_key(cell, metrics) for cell in cells}
    return "bpp" in meanings and not meanings.isdisjoint([*_QUALITIES, *metrics])


def _lines(text: str, separator: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not _COMMENT.match(cells[0]):
            yield f"line {reader.line_num}", cells


def _split_table(text: str, metrics: Collection[str]) -> list[Line]:
    """Return the header and the rows below it, using the first separator that yields a header."""
    for separator in "\t;,| ":
        try:
            lines = list(_lines(text, separator))
        except csv.Error as cause:
            raise UsageError(f"it is not a CSV or TSV file: {cause}.") from None
        for number, (_, cells) in enumerate(lines):
            if _is_header(cells, metrics):
                return lines[number:]
    raise UsageError(
        "no line is a header with a column bpp and a column psnr or ms-ssim. A curve file is a CSV "
        "or TSV file with such a header, CompressAI's results JSON, or the output of eval --json."
    )


def _columns(header: Line, metrics: Collection[str]) -> dict[str, int]:
    """Return the position of each recognised column, by its key."""
    place, headings = header
    if not _is_header(headings, metrics):
        raise UsageError(f"{place} must have bpp, and psnr or ms-ssim.")
    columns: dict[str, int] = {}
    for position, heading in enumerate(headings):
        if (key := _column_key(heading, metrics)) and columns.setdefault(key, position) != position:
            raise UsageError(
                f"{place}: the columns '{headings[columns[key]]}' and '{heading}' both give the "
                f"{key}. Keep one of them. To store several curves, put them one below the other "
                "and add a column 'name'."
            )
    if _AMBIGUOUS_DB in columns and MS_SSIM not in columns:
        raise UsageError(
            f"{place}: column '{headings[columns[_AMBIGUOUS_DB]]}': {_AMBIGUOUS_DB_HINT}"
        )
    if MS_SSIM in columns:
        columns.pop(_AMBIGUOUS_DB, None)
        columns.pop(_DB_OF_MEAN, None)
    return columns


def _number(cell: str, key: str, place: str) -> float:
    if not (match := _NUMBER.fullmatch(cell.replace("−", "-"))):
        raise UsageError(f"{place}: the {key} is '{cell:.40}', which is not a number.")
    # Only a time can reach 1,000, and its digits are no longer grouped: this is a decimal comma.
    value = float(match[1].replace(",", "."))
    if key in _HIGHEST and not 0 < value <= _HIGHEST[key]:
        hint = f" {_AMBIGUOUS_DB_HINT}" if key == MS_SSIM and value > 1 else ""
        raise UsageError(
            f"{place}: the {key} is {cell}, but must be above 0 and at most {_HIGHEST[key]}.{hint}"
        )
    return value


def _ungrouped(time: str, decimal_comma: bool) -> str:
    """Remove the thousands separators from a number, in a table with this decimal mark."""
    separator = "[ '’\u00a0\u202f" + (".]" if decimal_comma else ",]")
    grouped = re.fullmatch(rf"[1-9]\d{{0,2}}({separator}\d{{3}})+([.,]\d+)?", time)
    return re.sub(separator, "", time) if grouped else time


def _point(cells: dict[str, str], place: str, decimal_comma: bool) -> Point | None:
    known = {key: cell for key, cell in cells.items() if cell.lower() not in _MISSING}
    if not known:
        return None
    if "bpp" not in known:
        raise UsageError(f"{place} has no bpp.")
    point: Any = {}
    for key, cell in known.items():
        value = _number(_ungrouped(cell, decimal_comma) if key in _TIMES else cell, key, place)
        if key in ("bpp", *_TIMES):
            point[key] = value
        elif key == _DB_OF_MEAN:
            set_value(point, MS_SSIM, 1 - 10 ** (-value / 10))
        else:
            set_value(point, key, value)
    return point


def _check_spelling(name: str, earlier: Collection[str], place: str) -> None:
    """Reject a name that looks like a mistyped earlier name, since that would split a curve."""

    def plain(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())

    for other in earlier:
        if other != name and plain(other) == plain(name):
            raise UsageError(
                f"{place}: the name '{name}' is nearly '{other}'. If they are one curve, spell "
                "them the same. If they are two curves, give them more distinct names."
            )


def _check_one_curve(rows: list[tuple[Point, list[str]]], others: Mapping[int, str]) -> None:
    """Reject a curve whose rows another column divides into several curves over the same rates."""
    dividing = []
    for at, heading in others.items():
        rates: dict[str, list[float]] = {}
        value = ""
        for point, row in rows:
            value = (row[at] if at < len(row) else "") or value
            rates.setdefault(value, []).append(point["bpp"])
        groups = sorted(map(sorted, rates.values()))
        overlap = any(first[-1] >= second[0] for first, second in itertools.pairwise(groups))
        if overlap and min(map(len, groups)) > 1:
            dividing.append((len(groups), heading))
    if dividing:
        raise UsageError(
            f"the column '{min(dividing)[1]}' divides the rows into several curves. Give each "
            "curve its own value in a column 'name', or delete that column if they are one curve."
        )


def _table_curves(lines: list[Line], metrics: Collection[str]) -> dict[str, list[Point]]:
    """Return the points of each curve by name. An unnamed curve has the name "".

    The first line is the header. `metrics` names extra columns to read.
    """
    header, *rows = lines
    columns, width = _columns(header, metrics), len(header[1])
    bpp = columns["bpp"]
    decimal_comma = any("," in row[bpp] for _, row in rows if bpp < len(row))
    curves: dict[str, list[tuple[Point, list[str]]]] = {}
    name, images = "", set()
    for place, row in rows:
        if row == header[1]:
            continue
        if any(row[width:]):
            raise UsageError(
                f"{place} has {len(row)} cells, and the header has {width}. If its numbers have "
                "decimal commas, separate the cells with semicolons."
            )
        if summary := next(filter(_SUMMARY.fullmatch, row), None):
            raise UsageError(f"{place} is a summary ('{summary}') and not a point. Delete it.")
        cells = {key: row[at] if at < len(row) else "" for key, at in columns.items()}
        # A spreadsheet saves a merged cell only in its first row.
        name = unicodedata.normalize("NFC", cells.pop("name", "")) or name
        images.add(cells.pop("image", ""))
        if len(images - {""}) > 1:
            raise UsageError(
                f"{place}: the column '{header[1][columns['image']]}' has several values. A curve "
                "file holds the means over one test set, with one row for each point."
            )
        if point := _point(cells, place, decimal_comma):
            _check_spelling(name, curves, place)
            curves.setdefault(name, []).append((point, row))
    if not curves:
        raise UsageError("it has no points.")
    others = {at: text for at, text in enumerate(header[1]) if not _column_key(text, metrics)}
    for own in curves.values():
        _check_one_curve(own, others)
    return {name: [point for point, _ in own] for name, own in curves.items()}
