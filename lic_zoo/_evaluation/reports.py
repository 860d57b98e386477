"""`report`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from lic_zoo._evaluation.benchmarks import Benchmark, Collected, Source
from lic_zoo._evaluation.comparison import compare_curves
from lic_zoo._evaluation.curve_files import CurveFiles
from lic_zoo._evaluation.figure_options import checked_ranges, checked_size, range_of
from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.line_styles import line_styles
from lic_zoo._evaluation.metrics import checked_metrics, metric_title
from lic_zoo._evaluation.outputs import as_path, check_outputs, file_names
from lic_zoo._evaluation.panels import Choice, Panel, build_panels, default_metrics
from lic_zoo._evaluation.rd_figure import COLUMN, rd_figure
from lic_zoo._evaluation.report_table import report_tables
from lic_zoo._evaluation.results import quality_range
from lic_zoo._registry.registry import list_components
from lic_zoo._utils.figures import PRINT_DPI, save_figure
from lic_zoo._utils.files import PathLike, write_file
from lic_zoo._utils.text import printable, some


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` made. Printing it gives the table.

    Attributes:
        figures: A Matplotlib figure for each test set and metric, by a name such as `kodak-psnr`.
        tables: The table as text, under `"tex"`, `"md"`, `"csv"` and `"txt"`.
        bd_rates: As in `Results`, each with its `test_set` too. A report compares mean curves, so
            each `interval` is None.
        notes: What is missing from the table, and why.
        sources: The origin and licence of each curve that was not measured, and the range of
            quality behind each BD-rate.
    """

    figures: dict[str, Figure]
    tables: dict[str, str]
    bd_rates: list[dict[str, Any]]
    notes: list[str]
    sources: str

    def __repr__(self) -> str:
        return "\n".join([self.tables["txt"].rstrip(), *map(printable, self.notes)])


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _omissions(benchmarks: Sequence[Benchmark]) -> list[str]:
    """Return a note for each test set whose means leave out some of its images."""
    notes = []
    for benchmark in benchmarks:
        if names := sorted({name for results in benchmark.saved for name in results.left_out}):
            notes.append(f"{benchmark.images.name}: the means leave out {some(names)}.")
    return notes


def _bd_rates(panels: Sequence[Panel], notes: list[str]) -> list[dict[str, Any]]:
    results = []
    for panel in panels:
        own: list[str] = []
        found = (
            compare_curves(panel.curves, panel.anchor, panel.metric, own) if panel.anchor else []
        )
        own += [f"{r['curve']} has no BD-rate. {r['error']}" for r in found if "error" in r]
        notes += [f"{panel.title}: {note}" for note in own]
        results += [{"test_set": panel.test_set, **result} for result in found]
    if any("error" not in r and r["low_db"] == r["high_db"] for r in results):
        notes.append("* One point, compared with the other curve's rate at that point's quality.")
    return results


def _sources(panels: Sequence[Panel], bd_rates: Sequence[dict[str, Any]], notes: list[str]) -> str:
    lines = []
    for panel in panels:
        lines.append(panel.title)
        place = panel.test_set, panel.metric
        own = {r["curve"]: r for r in bd_rates if (r["test_set"], r["metric"]) == place}
        for curve in {c.name: c for c in (*panel.curves, panel.anchor) if c}.values():
            lines.append(f"  {curve.name}: {curve.source or 'measured from real files.'}")
            if "percent" in (result := own.get(curve.name, {})):
                figure = f"{result['percent']:+.2f}% against {result['anchor']}"
                lines.append(f"    BD-rate with PCHIP: {figure}, {quality_range(result)}.")
        lines.append("")
    return "".join(f"{printable(line)}\n" for line in (*lines, *notes))


def _write(made: Report, out: PathLike, inputs: Sequence[PathLike], force: bool) -> None:
    folder = as_path(out)
    texts = {folder / f"bd-rates.{s}": made.tables[s] for s in ("tex", "md", "csv")}
    texts[folder / "sources.txt"] = made.sources
    figures = {folder / f"{n}.{s}": f for n, f in made.figures.items() for s in ("pdf", "png")}
    check_outputs([*texts, *figures], inputs, force)
    for path, text in texts.items():
        write_file(path, text.encode())
    for path, figure in figures.items():
        save_figure(figure, path, PRINT_DPI)


def report(
    results: Source | Sequence[Source] = (),
    *,
    curves: CurveFiles = (),
    published: str | Sequence[str] = (),
    only: str | Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    anchor: str | Sequence[str] | None = None,
    metric: str | Sequence[str] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    size: float | Sequence[float] = COLUMN,
    out: PathLike | None = None,
    force: bool = False,
) -> Report:
    """Make a paper's figures and its table of BD-rates from saved results. No model runs.

    Args:
        results: JSON files of `evaluate`, or its `Results`. Those of the same images share their
            figures. `"kodak"`, `"tecnick"` and `"clic"` stand for the published curves of those
            sets. Without any results or curves, all three are reported.
        curves: Curve files, as for `evaluate`. With several test sets, write `"vtm.json@kodak"`.
        published: The published curves to show: their names, `"all"` or `"none"`. By default the
            usual ones, and those in the results.
        only: Show only these curves, in this order.
        rename: New labels by the curves' names. The other arguments take the old names.
        anchor: The curve that BD-rates refer to. `"VTM"` is the newest VTM of each test set. With
            a list, each figure takes the first anchor that it has.
        metric: The metrics to report. By default PSNR, MS-SSIM, and any other in the results.
        ranges: The ends of an axis, by `"bpp"` or a metric, or for one test set by a key such as
            `"kodak/psnr"`. MS-SSIM is in dB. The ranges do not change the BD-rates.
        size: The figures' width in inches, or their width and height.
        out: A folder for the figures as PDF and PNG, and the table as LaTeX, Markdown and CSV.
        force: Replace files that exist.
    """
    width, height = checked_size(size)
    asked = [str(name).lower() for name in _listed(metric)]
    collected = Collected(_listed(results) or ([] if curves else [*STANDARD_SETS]), curves, asked)
    benchmarks = collected.benchmarks
    choice = Choice(_listed(published), _listed(only), _listed(anchor), rename or {})
    metrics = default_metrics(benchmarks, choice)
    if asked:
        own = {
            m for b in benchmarks for c in b.curves for p in c.points for m in p.get("metrics", {})
        }
        metrics = checked_metrics(asked, [*own, *list_components("metric")])
    notes = _omissions(benchmarks)
    panels = build_panels(benchmarks, metrics, choice, notes)
    notes += [
        f"No curve has {metric_title(m)}." for m in asked if all(p.metric != m for p in panels)
    ]
    limits = checked_ranges(ranges or {}, panels)
    styles = line_styles(*([curve.name for curve in panel.curves] for panel in panels))
    names = file_names(f"{panel.test_set} {panel.metric}" for panel in panels)
    figures = {
        names[f"{panel.test_set} {panel.metric}"]: rd_figure(
            panel.curves,
            panel.metric,
            panel.test_set,
            width=width,
            height=height,
            rates=range_of(limits, panel, "bpp"),
            qualities=range_of(limits, panel, panel.metric),
            styles=styles,
        )
        for panel in panels
    }
    bd_rates = _bd_rates(panels, notes)
    tables = report_tables(panels, bd_rates)
    made = Report(figures, tables, bd_rates, notes, _sources(panels, bd_rates, notes))
    if out is not None:
        _write(made, out, collected.files, force)
    return made
