"""The public function `report`: from saved results to BD-rates, figures and a table."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from lic_zoo._evaluation.bd_rates import Range, checked_range, compare_curves
from lic_zoo._evaluation.curve_files import CurveFiles, labelled_paths, read_curves
from lic_zoo._evaluation.image_sets import STANDARD_SETS, same_images
from lic_zoo._evaluation.outputs import as_list, as_path, check_outputs, file_names
from lic_zoo._evaluation.published import SUFFIX, available, default_anchor, find_curve
from lic_zoo._evaluation.published import published as published_curves
from lic_zoo._evaluation.results import (
    MS_SSIM,
    MS_SSIM_DB,
    PSNR,
    STANDARD,
    Axis,
    Comparison,
    Curve,
    Results,
    failed_measurements,
    renamed,
    unimproved_runs,
    unused_name,
)
from lic_zoo._reports.figures import COLUMN, PRINT_DPI, line_styles, rd_figure, save_figure
from lic_zoo._reports.tables import Panel, report_tables
from lic_zoo._utils.files import PathLike, write_file
from lic_zoo._utils.text import printable, some, suggest
from lic_zoo.errors import UsageError

Source = PathLike | Results

_SIDE_INCHES = 1.5, 30


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `report`. Print it to see the table.

    Attributes:
        figures: A Matplotlib figure for each test set and metric, by a name such as `kodak-psnr`.
        tables: The table as a string in each format, under `"tex"`, `"md"`, `"csv"` and `"txt"`.
        bd_rates: The BD-rates as in `Results.bd_rates`, each with an additional `test_set`.
        notes: Notes on what is missing from the table, and why.
        sources: The text of `sources.txt`. It gives the origin and licence of each curve that was
            not measured, and the range of quality behind each BD-rate.
    """

    figures: dict[str, Figure]
    tables: dict[str, str]
    bd_rates: list[Comparison]
    notes: list[str]
    sources: str

    def __repr__(self) -> str:
        return "\n".join([self.tables["txt"].rstrip(), *map(printable, self.notes)])


def report(
    results: Source | Sequence[Source] = (),
    *,
    curves: CurveFiles = (),
    published: str | Sequence[str] = (),
    only: str | Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    anchor: str | Sequence[str] | None = None,
    metric: str | Sequence[str] | None = None,
    bpp_range: Sequence[float] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    size: float | Sequence[float] = COLUMN,
    out: PathLike | None = None,
    force: bool = False,
) -> Report:
    """Make figures and a BD-rate table for a paper from saved results, without running a model.

    Args:
        results: JSON files of evaluations, folders of studies, or in Python `Results` objects.
            Results for the same images are drawn in the same figures. `"kodak"`, `"tecnick"` and
            `"clic"` stand for the published curves of those test sets. Default: all three sets,
            unless curve files are given.
        curves: Curve files (JSON, CSV or TSV), as for an evaluation. If the report has several test
            sets, name each file's set, as in `"vtm.json@kodak"`. Default: none.
        published: The published curves to show: their names, `"all"`, `"usual"` or `"none"`.
            Default: `"usual"`, a few common baselines, plus the published curves in the results.
        only: Show only the curves with these names, in this order. Default: all curves.
        rename: New labels for curves, by name. The other options still use the original names.
            Default: each curve's own name.
        anchor: The name of the curve that BD-rates are computed against. A negative BD-rate means
            fewer bits than the anchor. `"VTM"` selects the newest VTM curve of each test set. If
            several are given, each figure uses the first that it has. Default: the anchor in the
            results, or else as for an evaluation.
        metric: The metrics to report, such as `"ms-ssim-db"`. Default: `"psnr"`, `"ms-ssim"` and
            every metric that the results were measured with.
        bpp_range: Limit the BD-rates to the qualities that the anchor has between these two rates.
        ranges: The low and high limit of each axis. An axis is `"bpp"` or a metric, optionally for
            one test set, as in `"kodak/psnr"`. MS-SSIM is in dB. The limits do not change the
            BD-rates. Default: fitted to the curves.
        size: The width of each figure, or its width and height, each from 1.5 to 30 inches. Without
            a height, the figure is as tall as its plot and legend need.
        out: A folder for the figures (PDF and PNG) and the table (LaTeX, Markdown and CSV).
            Default: no file is written.
        force: If True, overwrite existing files.
    """
    width, height = _checked_size(size)
    limits = None if bpp_range is None else checked_range(bpp_range, "bpp_range")
    asked = [str(name).lower() for name in as_list(metric)]
    sources = as_list(results) or ([] if curves else [*STANDARD_SETS])
    sets, files = _read_sets(sources, curves, asked)
    selection = _Selection(as_list(published), as_list(only), as_list(anchor))
    axes = _axes(sets, asked, selection)

    chosen = [(each, axis, *_choose(each, axis, selection)) for each in sets for axis in axes]
    _check_found(sets, axes, selection)
    labels = _labels([[*shown, *filter(None, [base])] for *_, shown, base in chosen], rename or {})
    notes = [
        f"{each.test_set['name']}: the means leave out {some(sorted(each.left_out))}."
        for each in sets
        if each.left_out
    ]
    notes += [
        line for each in sets for line in (*failed_measurements(each), *unimproved_runs(each))
    ]
    panels = [_panel(*each, labels, limits, notes) for each in chosen if each[2]]
    if not panels:
        raise UsageError(f"No curve has {' or '.join(axis.label for axis in axes)}.")
    missing = [axis for axis in axes if asked and all(p.axis != axis for p in panels)]
    notes += [f"No curve has {axis.label}." for axis in missing]

    tables, footnotes = report_tables(panels)
    notes += footnotes
    figures = _figures(panels, ranges or {}, width, height)
    bd_rates = [result for panel in panels for result in panel.bd_rates]
    made = Report(figures, tables, bd_rates, notes, _sources(panels, notes))
    if out is not None:
        _write(made, out, files, force)
    return made


def _checked_size(size: Any) -> tuple[float, float | None]:
    sides, (least, most) = as_list(size), _SIDE_INCHES
    valid = all(isinstance(side, numbers.Real) and least <= float(side) <= most for side in sides)
    if len(sides) not in (1, 2) or not valid:
        raise UsageError(
            f"The size must be a width, or a width and a height, from {least} to {most} inches, "
            f"but is {size!r}."
        )
    return sides[0], sides[1] if len(sides) == 2 else None


def _read_sets(
    sources: Sequence[Any], curves: CurveFiles, metrics: list[str]
) -> tuple[list[Results], list[PathLike]]:
    """Return one `Results` with all the curves of each test set, and the files that were read."""
    sets: list[Results] = []
    files: list[tuple[str | None, Any, str | None]] = [(None, each, None) for each in sources]
    for label, path in labelled_paths(curves):
        file, at, test_set = path.rpartition("@")
        files.append(
            (label, file, test_set) if at and not os.path.exists(path) else (label, path, None)
        )
    paths, unassigned = [], []
    for label, source, wanted in files:
        if isinstance(source, Results):
            _add(sets, source, "results")
        elif not isinstance(source, str | os.PathLike):
            raise UsageError(
                "Each result must be a file, a Results object or the name of a test set, not "
                f"{source!r:.80}."
            )
        elif (key := str(source).lower()) in STANDARD_SETS and not os.path.isfile(source):
            _add(sets, _standard_set(key), key)
        else:
            paths.append(source)
            read = read_curves(source, label, [*metrics, *(m for s in sets for m in s.metrics)])
            if read.test_set:
                _add(sets, read, as_path(source).stem)
            else:
                unassigned.append((read, source, wanted))
    for read, source, wanted in unassigned:
        _add_curves(_set_of_file(sets, source, wanted), read, as_path(source).stem)
    return sets, paths


def _standard_set(key: Any) -> Results:
    return Results([], [], test_set={"name": STANDARD_SETS[key], "standard": key})


def _add(sets: list[Results], results: Results, stem: str) -> Results:
    """Merge results into the set with the same images, or into a new set. Return that set."""
    images = results.test_set
    joined = next((each for each in sets if same_images(each.test_set, images)), None)
    if joined is None:
        taken = {each.test_set["name"] for each in sets}
        if not images.get("standard") and images["name"].lower() in STANDARD_SETS:
            taken.add(images["name"])  # A folder called Kodak may hold crops, or other images.
        name = unused_name(images["name"], taken, stem)
        sets.append(joined := Results([], [], test_set=images | {"name": name}))
    joined.test_set["digest"] = images.get("digest") or joined.test_set.get("digest")
    joined.test_set["standard"] = images.get("standard") or joined.test_set.get("standard")
    joined.left_out.update(results.left_out)
    joined.failures.extend(results.failures)
    joined.bd_rates.extend(results.bd_rates)
    joined.metrics.extend(results.metrics)
    joined.axes.extend(results.axes)
    _add_curves(joined, results, stem)
    return joined


def _add_curves(joined: Results, results: Results, stem: str) -> None:
    """Add curves and their rows. If a name is taken, skip an equal curve and rename another."""

    def rounded(curve: Curve) -> object:
        points = STANDARD[PSNR].values(curve["points"])
        others = {name for point in curve["points"] for name in point.get("metrics", {})}
        return [(round(bpp, 6), round(db, 3)) for bpp, db in points] or curve["points"], others

    for curve in results.curves:
        name, by_name = curve["name"], {other["name"]: other for other in joined.curves}
        if name in by_name and (
            curve["origin"] == "published" or rounded(curve) == rounded(by_name[name])
        ):
            continue
        added = renamed(results, {name: unused_name(name, by_name, stem)})
        joined.curves.extend(added.curves)
        joined.rows.extend(added.rows)


def _set_of_file(sets: list[Results], path: PathLike, wanted: str | None) -> Results:
    """Return the test set for a curve file that does not record its images."""
    by_name = {each.test_set["name"].lower(): each for each in sets}
    if wanted is None:
        if len(sets) > 1:
            raise UsageError(
                f"{path} does not say which test set it is for. Give it as --curve {path}@SET, "
                f"where SET is one of: {', '.join(by_name)}."
            )
        return sets[0] if sets else _add(sets, Results([], [], test_set={"name": ""}), "")
    if (key := wanted.lower()) in by_name:
        return by_name[key]
    if key in STANDARD_SETS:
        return _add(sets, _standard_set(key), key)
    raise UsageError(
        f"{path}: unknown test set '{wanted}'. {suggest(key, {*by_name, *STANDARD_SETS})}"
    )


class _Selection(NamedTuple):
    published: Sequence[str]
    only: Sequence[str]
    anchors: Sequence[str]


def _own_curves(results: Results) -> list[Curve]:
    return [curve for curve in results.curves if curve["origin"] != "published"]


def _axes(sets: Sequence[Results], asked: list[str], selection: _Selection) -> list[Axis]:
    """Return the metrics to report. The default has ms-ssim-db only if a curve needs it."""
    known = {axis.metric: axis for each in sets for axis in each.axes} | STANDARD
    if unknown := [name for name in asked if name not in known]:
        from lic_zoo._evaluation.measuring import Metrics  # Only this case needs PyTorch.

        known |= {name: Metrics(name).axis(name) for name in unknown}
    names = [PSNR, MS_SSIM]
    named = [name for name in (*selection.published, *selection.only) if name.lower() != "usual"]
    for each in sets:
        names += each.metrics
        curves = available(named, each.test_set["standard"], [MS_SSIM, MS_SSIM_DB])
        for curve in STANDARD[MS_SSIM_DB].curves_with_values([*_own_curves(each), *curves]):
            names += [] if STANDARD[MS_SSIM].values(curve["points"]) else [MS_SSIM_DB]
    return [known[name] for name in dict.fromkeys(asked or names)]


def _candidates(results: Results, axis: Axis, selection: _Selection) -> list[Curve]:
    saved = [curve["name"] for curve in results.curves if curve["origin"] == "published"]
    wanted = selection.published or ["usual", *saved]
    return [*_own_curves(results), *available(wanted, results.test_set["standard"], [axis.metric])]


def _find(
    wanted: Sequence[str], results: Results, axis: Axis, selection: _Selection
) -> list[Curve]:
    """Return the named curves that have the metric, from the results or else the published ones."""
    by_name = {curve["name"]: curve for curve in _candidates(results, axis, selection)}
    found = []
    for each in wanted:
        if name := find_curve(each, list(by_name)):
            found.append(by_name[name])
        elif each.lower() not in ("all", "usual"):
            found += available([each], results.test_set["standard"], [axis.metric])
    return axis.curves_with_values({curve["name"]: curve for curve in found}.values())


def _choose(
    results: Results, axis: Axis, selection: _Selection
) -> tuple[list[Curve], Curve | None]:
    """Return the curves to show for one test set and metric, and the anchor."""
    shown = axis.curves_with_values(_candidates(results, axis, selection))
    shown = _find(selection.only, results, axis, selection) if selection.only else shown
    anchors = _find(selection.anchors, results, axis, selection)
    if shown and not selection.anchors:
        by_name = {curve["name"]: curve for curve in shown}
        names = [*(result["anchor"] for result in results.bd_rates), default_anchor(list(by_name))]
        anchors = [by_name[name] for name in names if name in by_name]
    if anchors and not selection.only and anchors[0] not in shown:
        shown.append(anchors[0])
    return shown, next(iter(anchors), None)


def _check_found(sets: Sequence[Results], axes: Sequence[Axis], selection: _Selection) -> None:
    """Raise if a selected name matches no curve in any figure."""
    metrics = [axis.metric for axis in axes]
    standards = [standard for each in sets if (standard := each.test_set["standard"])]
    for name in selection.published:
        if not any(available([name], standard, metrics) for standard in standards):
            published_curves([name], next(iter(standards), None), metrics)  # This raises.
    for name in (*selection.only, *selection.anchors):
        if not any(_find([name], each, axis, selection) for each in sets for axis in axes):
            curves = [curve for each in sets for curve in each.curves]
            curves += [curve for each in standards for curve in available(["all"], each, metrics)]
            names = {curve["name"].removesuffix(SUFFIX) for curve in curves}
            titles = " or ".join(axis.label for axis in axes)
            raise UsageError(f"There is no curve '{name}' in {titles}. {suggest(name, names)}")


def _labels(figures: Sequence[Sequence[Curve]], rename: Mapping[str, str]) -> dict[str, str]:
    """Return each curve's label. "(published)" is kept only if another curve has that name."""
    names = list(dict.fromkeys(curve["name"] for curves in figures for curve in curves))
    labels = {n: n if n.removesuffix(SUFFIX) in names else n.removesuffix(SUFFIX) for n in names}
    for old, new in rename.items():
        if (name := find_curve(old, names)) is None:
            raise UsageError(
                f"There is no curve '{old}' to rename. {suggest(old, labels.values())}"
            )
        labels[name] = str(new)
    for curves in figures:
        own = [labels[name] for name in {curve["name"] for curve in curves}]
        if twice := [label for label in own if own.count(label) > 1]:
            raise UsageError(f"Two curves of one figure would have the label '{twice[0]}'.")
    return labels


def _panel(
    results: Results,
    axis: Axis,
    shown: list[Curve],
    anchor: Curve | None,
    labels: Mapping[str, str],
    bpp_range: Range | None,
    notes: list[str],
) -> Panel:
    """Give the curves their labels, and compute their BD-rates."""
    test_set = results.test_set["name"]
    results = renamed(replace(results, curves=shown), labels)
    own: list[str] = []
    found: list[Comparison] = []
    if anchor is None:
        own.append("There are no BD-rates without the anchor. Repeat --anchor to name a fallback.")
    else:
        anchor = anchor | {"name": labels[anchor["name"]]}
        found = compare_curves(results, anchor, axis, bpp_range, own)
        own += [f"{r['curve']} has no BD-rate. {r['error']}" for r in found if "error" in r]
        if "seeds" in anchor and all(len(curve.get("seeds", [])) < 2 for curve in shown):
            own.append("No variant has two seeds, so the variation between seeds is not known.")
    panel = Panel(
        test_set, axis, results.curves, anchor, [r | {"test_set": test_set} for r in found]
    )
    notes += [f"{panel.title}: {note}" for note in own]
    return panel


def _figures(
    panels: Sequence[Panel], ranges: Mapping[str, Any], width: float, height: float | None
) -> dict[str, Figure]:
    def keys(panel: Panel, axis: str) -> list[str]:
        return [f"{panel.test_set.lower()}/{axis}", axis]  # The more specific key comes first.

    limits = {
        str(key).lower(): checked_range(ends, f"The range of {key}") for key, ends in ranges.items()
    }
    valid = {key for p in panels for axis in ("bpp", p.axis.metric) for key in keys(p, axis)}
    for key in limits.keys() - valid:
        raise UsageError(f"No figure has the axis '{key}'. {suggest(key, valid)}")
    styles = line_styles(curve["name"] for panel in panels for curve in panel.curves)
    names = file_names(f"{panel.test_set} {panel.axis.metric}" for panel in panels)
    return {
        name: rd_figure(
            panel.curves,
            panel.axis,
            panel.test_set,
            width=width,
            height=height,
            rates=next((limits[k] for k in keys(panel, "bpp") if k in limits), None),
            qualities=next(
                (limits[k] for k in keys(panel, panel.axis.metric) if k in limits), None
            ),
            styles=styles,
            against=panel.anchor if panel.is_study else None,
        )
        for panel, name in zip(panels, names.values(), strict=True)
    }


def _sources(panels: Sequence[Panel], notes: list[str]) -> str:
    lines = []
    for panel in panels:
        lines.append(panel.title)
        found = {result["curve"]: result for result in panel.bd_rates if "percent" in result}
        for name, curve in {c["name"]: c for c in (*panel.curves, panel.anchor) if c}.items():
            lines.append(f"  {name}: {curve['source'] or 'measured from real files.'}")
            if result := found.get(name):
                figure = f"{result['percent']:+.2f}% against {result['anchor']}"
                span = panel.axis.describe(result["low_db"], result["high_db"])
                lines.append(f"    BD-rate with PCHIP: {figure}, {span}.")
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
