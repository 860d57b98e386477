"""Parsing curves from CSV and TSV text, as saved by a spreadsheet or a benchmark script."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator

from lic_zoo._evaluation.curves import Point
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, PSNR, STANDARD, set_value
from lic_zoo.errors import UsageError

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
    "name": "name|curve|codec|method|model|label",
    "image": "image(name)?|picture|file(name)?|seqname|dataset|testset",
}
"""A pattern for each column's heading, in lower case and without spaces or punctuation."""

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


def _column_key(heading: str, metrics: Collection[str]) -> str | None:
    heading = heading.strip().lower()
    if heading.replace("_", "-") == MS_SSIM_DB:
        return MS_SSIM_DB
    if heading in metrics:
        return heading
    letters = re.sub(r"[\W_]", "", heading)
    return next((key for key, form in _HEADINGS.items() if re.fullmatch(form, letters)), None)


def _is_header(cells: list[str], metrics: Collection[str]) -> bool:
    meanings = {_column_key(cell, metrics) for cell in cells}
    return "bpp" in meanings and not meanings.isdisjoint([*_QUALITIES, *metrics])


def _lines(text: str, separator: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not _COMMENT.match(cells[0]):
            yield f"line {reader.line_num}", cells


def split_table(text: str, metrics: Collection[str]) -> list[Line]:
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
    # No value of a curve reaches 1,000, so a comma is always a decimal comma.
    value = float(match[1].replace(",", "."))
    if key in _HIGHEST and not 0 < value <= _HIGHEST[key]:
        hint = f" {_AMBIGUOUS_DB_HINT}" if key == MS_SSIM and value > 1 else ""
        raise UsageError(
            f"{place}: the {key} is {cell}, but must be above 0 and at most {_HIGHEST[key]}.{hint}"
        )
    return value


def _point(cells: dict[str, str], place: str) -> Point | None:
    known = {key: cell for key, cell in cells.items() if cell.lower() not in _MISSING}
    if not known:
        return None
    if "bpp" not in known:
        raise UsageError(f"{place} has no bpp.")
    point: Point = {}
    for key, cell in known.items():
        value = _number(cell, key, place)
        if key in ("bpp", "encode_seconds", "decode_seconds"):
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


def table_curves(lines: list[Line], metrics: Collection[str]) -> dict[str, list[Point]]:
    """Return the points of each curve by name. An unnamed curve has the name "".

    The first line is the header. `metrics` names extra columns to read.
    """
    header, *rows = lines
    columns, width = _columns(header, metrics), len(header[1])
    curves: dict[str, list[Point]] = {}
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
        if point := _point(cells, place):
            _check_spelling(name, curves, place)
            curves.setdefault(name, []).append(point)
    if not curves:
        raise UsageError("it has no points.")
    return curves
