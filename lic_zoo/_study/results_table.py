"""Writes a study's results table and figure."""

from pathlib import Path

from lic_zoo._evaluation.rd_figure import differences_figure
from lic_zoo._evaluation.results import format_interval
from lic_zoo._evaluation.table_formats import as_csv, as_latex, as_markdown
from lic_zoo._study.summary import Line
from lic_zoo._utils.figures import PRINT_DPI, save_figure
from lic_zoo._utils.files import write_file
from lic_zoo._utils.text import printable
from lic_zoo._utils.text_table import text_table

_HEADER = [
    *("Variant", "BD-rate", "95% interval", "Seed SD", "Seeds", "Within noise", "From likelihoods"),
    *("Parameters", "kMAC/pixel", "Decoding, s"),
]
_CSV_HEADER = [
    *("variant", "bd_rate", "spread", "seeds", "parameters", "kmac_per_pixel", "decode_seconds"),
    *("error", "interval_low", "interval_high", "within_noise", "estimated_bd_rate", "reused_runs"),
]
_ANSWERS = {True: "yes", False: "no", None: None}


def _shown(value: float | None, layout: str) -> str:
    return "-" if value is None else layout.format(value)


def _cells(line: Line, minus: str = "-") -> list[str]:
    return [
        line.label,
        "failed" if not line.curves else _shown(line.bd_rate, "{:+.2f}%").replace("-", minus),
        format_interval(line.interval).replace("-", minus),
        _shown(line.seed_deviation, "±{:.2f}"),
        str(line.seeds),
        _ANSWERS[line.within_noise] or "-",
        _shown(line.estimated_bd_rate, "{:+.2f}%").replace("-", minus),
        _shown(line.parameters and line.parameters / 1e6, "{:.2f}M"),
        _shown(line.macs and line.macs / 1e3, "{:.1f}"),
        _shown(line.decode_seconds, "{:.2f}"),
    ]


def _figures(line: Line) -> list[str | float | None]:
    costs = line.parameters, line.macs and line.macs / 1e3, line.decode_seconds
    noise = *(line.interval or (None, None)), _ANSWERS[line.within_noise]
    first = line.label, line.bd_rate, line.seed_deviation, line.seeds
    return [*first, *costs, line.error, *noise, line.estimated_bd_rate, line.reused]


def as_text(lines: list[Line]) -> str:
    errors = [f"{line.label}: {line.error}" for line in lines if line.error]
    notes = list(dict.fromkeys(note for line in lines for note in line.notes))
    if all(line.seeds < 2 for line in lines):
        notes.append("No variant has two seeds, so the variation between seeds is not known.")
    rows = [[*_cells(line), f"{line.reused} of {line.runs}"] for line in lines]
    table = text_table([*_HEADER, "Reused runs"], rows)
    return "\n".join([table, *map(printable, [*errors, *notes])]) + "\n"


def write_results(lines: list[Line], metric: str, title: str, out: Path) -> None:
    tables = {
        "txt": as_text(lines),
        "csv": as_csv([_CSV_HEADER, *map(_figures, lines)]),
        "md": as_markdown(_HEADER, [_cells(line) for line in lines]),
        "tex": as_latex(_HEADER, [_cells(line, "−") for line in lines]),
    }
    for suffix, text in tables.items():
        write_file(out / f"results.{suffix}", text.encode())
    curves = [line.mean_curve(metric) for line in lines if line.curves]
    figure = differences_figure(curves, metric, title)
    for suffix in ("png", "pdf"):
        save_figure(figure, out / f"results.{suffix}", PRINT_DPI)
