"""The public function `report`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from lic_zoo._evaluation.anchors import compare_curves
from lic_zoo._evaluation.curve_files import CurveFiles
from lic_zoo._evaluation.figure_options import checked_ranges, checked_size, range_of
from lic_zoo._evaluation.image_sets import STANDARD_SETS
from lic_zoo._evaluation.line_styles import line_styles
from lic_zoo._evaluation.metrics import checked_metrics, metric_title
from lic_zoo._evaluation.outputs import as_path, check_outputs, file_names
from lic_zoo._evaluation.panels import Panel, Selection, build_panels, default_metrics
from lic_zoo._evaluation.rd_figure import COLUMN, rd_figure
from lic_zoo._evaluation.report_inputs import Benchmark, ReportInputs, Source
from lic_zoo._evaluation.report_table import report_tables
from lic_zoo._evaluation.results import quality_range
from lic_zoo._registry.registry import list_components
from lic_zoo._utils.figures import PRINT_DPI, save_figure
from lic_zoo._utils.files import PathLike, write_file
from lic_zoo._utils.text import printable, some


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `report`. Print it to see the table.

    Attributes:
        figures: A Matplotlib figure for each test set and metric, by a name such as `kodak-psnr`.
        tables: The table as a string in each format, under `"tex"`, `"md"`, `"csv"` and `"txt"`.
        bd_rates: The BD-rates as in `Results.bd_rates`, each with an additional `test_set`. A
            report compares mean curves, so every `interval` is None.
        notes: Notes on what is missing from the table, and why.
        sources: The text of `sources.txt`. It gives the origin and licence of each curve that was
            not measured, and the range of quality behind each BD-rate.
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


def _left_out_notes(benchmarks: Sequence[Benchmark]) -> list[str]:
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
        notes.append("* A single point, compared with the other curve's rate at the same quality.")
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


def _write(result: Report, out: PathLike, inputs: Sequence[PathLike], force: bool) -> None:
    folder = as_path(out)
    texts = {folder / f"bd-rates.{s}": result.tables[s] for s in ("tex", "md", "csv")}
    texts[folder / "sources.txt"] = result.sources
    figures = {folder / f"{n}.{s}": f for n, f in result.figures.items() for s in ("pdf", "png")}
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
    """Make figures and a BD-rate table for a paper from saved results, without running a model.

    Args:
        results: JSON files written by `evaluate`, or `Results` objects. Results for the same images
            are drawn in the same figures. `"kodak"`, `"tecnick"` and `"clic"` stand for the
            published curves of those test sets. Without `results` or `curves`, all three sets are
            reported.
        curves: Curve files, as for `evaluate`. If the report has several test sets, name each
            file's set, as in `"vtm.json@kodak"`.
        published: The published curves to show: their names, `"all"`, `"usual"` or `"none"`. The
            default is `"usual"`, a few common baselines, plus the published curves in the results.
        only: Show only the curves with these names, in this order. By default all are shown.
        rename: A mapping from curve names to new labels. The other arguments use the original
            names.
        anchor: The name of the curve that BD-rates are computed against. A negative BD-rate means
            fewer bits than the anchor. `"VTM"` selects the newest VTM curve of each test set. With
            a list, each figure uses the first anchor that it has. The default is the anchor in the
            results, or else as for `evaluate`.
        metric: The metrics to report. The default is PSNR, MS-SSIM and every metric that the
            results were measured with.
        ranges: Axis limits as (low, high). A key is `"bpp"` or a metric, optionally for one test
            set, as in `"kodak/psnr"`. MS-SSIM is in dB. The limits do not change the BD-rates. By
            default they are fitted to the curves.
        size: The width of each figure in inches, or its (width, height). Each is from 1.5 to 30.
        out: A folder for the figures (PDF and PNG) and the table (LaTeX, Markdown and CSV). By
            default no file is written.
        force: If True, overwrite existing files.
    """
    width, height = checked_size(size)
    asked = [str(name).lower() for name in _listed(metric)]
    inputs = ReportInputs(_listed(results) or ([] if curves else [*STANDARD_SETS]), curves, asked)
    benchmarks = inputs.benchmarks
    selection = Selection(_listed(published), _listed(only), _listed(anchor), rename or {})
    metrics = default_metrics(benchmarks, selection)
    if asked:
        own = {
            m for b in benchmarks for c in b.curves for p in c.points for m in p.get("metrics", {})
        }
        metrics = checked_metrics(asked, [*own, *list_components("metric")])
    notes = _left_out_notes(benchmarks)
    panels = build_panels(benchmarks, metrics, selection, notes)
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
    result = Report(figures, tables, bd_rates, notes, _sources(panels, bd_rates, notes))
    if out is not None:
        _write(result, out, inputs.files, force)
    return result
