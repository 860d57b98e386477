"""Curves from a table of text cells, as a spreadsheet or a benchmark script saves one."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator

from lic_zoo._evaluation.curves import Point
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, PSNR, STANDARD, set_value
from lic_zoo.errors import UsageError

Line = tuple[str, list[str]]
"""A row's place for messages, such as "line 3", and its cells."""

_DB_OF_MEAN = "db-of-ms-ssim"
_UNCLEAR_DB = "MS-SSIM in dB"
_HEADINGS = {
    "bpp": "bpp|(bit)?ratebpp|bitsperpixel(bpp)?",
    PSNR: "(rgb)?psnr(rgb)?(db)?",
    MS_SSIM: "(rgb)?msssim(rgb)?",
    _UNCLEAR_DB: "(rgb)?msssim(rgb)?db",
    _DB_OF_MEAN: "dbofmsssim",
    "encode_seconds": "encodingtimes?|encodeseconds",
    "decode_seconds": "decodingtimes?|decodeseconds",
    "name": "name|curve|codec|method|model|label",
    "image": "image(name)?|picture|file(name)?|seqname|dataset|testset",
}
"""What each column may be called, in lower case and without spaces or punctuation."""

_QUALITIES = (*STANDARD, _DB_OF_MEAN, _UNCLEAR_DB)
_HIGHEST = {"bpp": 100, PSNR: 200, MS_SSIM: 1, MS_SSIM_DB: 200, _DB_OF_MEAN: 200}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?:db|bpp)?", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # A spreadsheet's errors start with # too.
_MISSING = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "none", "null")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?|avg\.?:?", re.IGNORECASE)
_TWO_MEANS = (
    f"MS-SSIM in dB has two meanings. Name the column {MS_SSIM_DB} if it is the mean of the "
    f"images' dB, or {_DB_OF_MEAN} if it is the dB of their plain mean."
)


def _meaning(heading: str, metrics: Collection[str]) -> str | None:
    heading = heading.strip().lower()
    if heading.replace("_", "-") == MS_SSIM_DB:
        return MS_SSIM_DB
    if heading in metrics:
        return heading
    letters = re.sub(r"[\W_]", "", heading)
    return next((key for key, form in _HEADINGS.items() if re.fullmatch(form, letters)), None)


def _is_header(cells: list[str], metrics: Collection[str]) -> bool:
    meanings = {_meaning(cell, metrics) for cell in cells}
    return "bpp" in meanings and not meanings.isdisjoint([*_QUALITIES, *metrics])


def _lines(text: str, separator: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells) and not _COMMENT.match(cells[0]):
            yield f"line {reader.line_num}", cells


def split_table(text: str, metrics: Collection[str]) -> list[Line]:
    """Return the header and the rows below it. The separator is the one that gives a header."""
    for separator in "\t;,| ":
        try:
            lines = list(_lines(text, separator))
        except csv.Error as cause:
            raise UsageError(f"it is not a CSV or TSV file: {cause}.") from None
        for number, (_, cells) in enumerate(lines):
            if _is_header(cells, metrics):
                return lines[number:]
    raise UsageError(
        "no line is a header with a column bpp and a column psnr or ms-ssim. A curve file is a "
        "CSV or TSV with such a header, CompressAI's results JSON, or the JSON of eval."
    )


def _columns(header: Line, metrics: Collection[str]) -> dict[str, int]:
    """Return the position of each column that has a meaning."""
    place, headings = header
    if not _is_header(headings, metrics):
        raise UsageError(f"{place} must have bpp, and psnr or ms-ssim.")
    columns: dict[str, int] = {}
    for position, heading in enumerate(headings):
        if (key := _meaning(heading, metrics)) and columns.setdefault(key, position) != position:
            raise UsageError(
                f"{place}: the columns '{headings[columns[key]]}' and '{heading}' both give the "
                f"{key}. Keep one. Several curves go one below the other, with a column 'name'."
            )
    if _UNCLEAR_DB in columns and MS_SSIM not in columns:
        raise UsageError(f"{place}: column '{headings[columns[_UNCLEAR_DB]]}': {_TWO_MEANS}")
    if MS_SSIM in columns:
        columns.pop(_UNCLEAR_DB, None)
        columns.pop(_DB_OF_MEAN, None)
    return columns


def _number(cell: str, key: str, place: str) -> float:
    if not (match := _NUMBER.fullmatch(cell.replace("−", "-"))):
        raise UsageError(f"{place}: the {key} is '{cell:.40}', which is not a number.")
    # No figure of a curve is in the thousands, so a comma is always a decimal comma.
    value = float(match[1].replace(",", "."))
    if key in _HIGHEST and not 0 < value <= _HIGHEST[key]:
        hint = f" {_TWO_MEANS}" if key == MS_SSIM and value > 1 else ""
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
    """Refuse a name that is probably a mistyped earlier one, which would split a curve in two."""

    def plain(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())

    for other in earlier:
        if other != name and plain(other) == plain(name):
            raise UsageError(
                f"{place}: the name '{name}' is nearly '{other}'. Spell them alike if they are "
                "one curve, and tell them further apart if they are two."
            )


def table_curves(lines: list[Line], metrics: Collection[str]) -> dict[str, list[Point]]:
    """Return the points of each curve, under "" if the table does not name it.

    The first line is the header. `metrics` names further columns to read.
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
        # A merged cell is saved in its first row only.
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
