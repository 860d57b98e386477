"""Choosing the curves and the anchor of each panel of a report, one per test set and metric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lic_zoo._evaluation.anchors import default_anchor, find_curve
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, PSNR, metric_title
from lic_zoo._evaluation.published import SUFFIX, available, individual_names, missing_curve_message
from lic_zoo._evaluation.report_inputs import Benchmark
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError


@dataclass(frozen=True)
class Panel:
    """The contents of one figure and of one column of the table. The anchor may be hidden."""

    test_set: str
    metric: str
    curves: list[Curve]
    anchor: Curve | None

    @property
    def title(self) -> str:
        return f"{self.test_set} {metric_title(self.metric)}".strip()


@dataclass(frozen=True)
class Selection:
    """The arguments of `report` that select and rename curves."""

    published: Sequence[str]
    only: Sequence[str]
    anchors: Sequence[str]
    rename: Mapping[str, str]


def default_metrics(benchmarks: Sequence[Benchmark], selection: Selection) -> list[str]:
    """Return PSNR, MS-SSIM, the metrics of saved results, and ms-ssim-db if a curve needs it."""
    metrics = [PSNR, MS_SSIM]
    for benchmark in benchmarks:
        metrics += [metric for results in benchmark.saved for metric in results.metrics]
        named = [
            name for name in (*selection.published, *selection.only) if name.lower() != "usual"
        ]
        curves = benchmark.curves + available(
            named, benchmark.images.standard, [MS_SSIM, MS_SSIM_DB]
        )
        if any(curve.values(MS_SSIM_DB) and not curve.values(MS_SSIM) for curve in curves):
            metrics.append(MS_SSIM_DB)
    return list(dict.fromkeys(metrics))


def _find(wanted: str, curves: Sequence[Curve], standard: str | None, metric: str) -> Curve | None:
    """Return the named curve from `curves`, or else from the published curves."""
    by_name = {curve.name: curve for curve in curves}
    if name := find_curve(wanted, list(by_name)):
        return by_name[name] if by_name[name].values(metric) else None
    return next(iter(available(individual_names([wanted]), standard, [metric])), None)


def _panel(benchmark: Benchmark, metric: str, selection: Selection, found: set[str]) -> Panel:
    """Return one panel, and add to `found` the selected names that match one of its curves."""
    standard = benchmark.images.standard
    saved = [c["name"] for r in benchmark.saved for c in r.curves if c["origin"] == "published"]
    wanted = selection.published or ["usual", *saved]
    known = [*benchmark.curves, *available(wanted, standard, [metric])]
    found.update(name for name in selection.published if available([name], standard, [metric]))

    def resolved(names: Sequence[str]) -> list[Curve]:
        curves = {name: _find(name, known, standard, metric) for name in names}
        found.update(name for name, curve in curves.items() if curve)
        return list({curve.name: curve for curve in curves.values() if curve}.values())

    shown = resolved(selection.only) if selection.only else [c for c in known if c.values(metric)]
    anchors = resolved(selection.anchors)
    if shown and not selection.anchors:
        earlier = [result["anchor"] for results in benchmark.saved for result in results.bd_rates]
        by_name = {curve.name: curve for curve in shown}
        anchors = [by_name[n] for n in [*earlier, default_anchor(list(by_name))] if n in by_name]
    if anchors and not selection.only and anchors[0] not in shown:
        shown.append(anchors[0])
    return Panel(benchmark.images.name, metric, shown, next(iter(anchors), None))


def _display_labels(names: Sequence[str], rename: Mapping[str, str]) -> dict[str, str]:
    """Return each curve's label. "(published)" is kept only if another curve has that name."""
    labels = {n: n if n.removesuffix(SUFFIX) in names else n.removesuffix(SUFFIX) for n in names}
    for old, new in rename.items():
        if (name := find_curve(old, names)) is None:
            raise UsageError(
                f"There is no curve '{old}' to rename. {suggest(old, labels.values())}"
            )
        labels[name] = str(new)
    return labels


def _apply_labels(panels: Sequence[Panel], rename: Mapping[str, str]) -> list[Panel]:
    every = [[*panel.curves, *filter(None, [panel.anchor])] for panel in panels]
    labels = _display_labels(
        list(dict.fromkeys(c.name for curves in every for c in curves)), rename
    )
    for curves in every:
        own = [labels[name] for name in {curve.name for curve in curves}]
        if twice := [label for label in own if own.count(label) > 1]:
            raise UsageError(f"Two curves of one figure would have the label '{twice[0]}'.")

    def relabel(curve: Curve) -> Curve:
        return replace(curve, name=labels[curve.name])

    return [
        replace(p, curves=[*map(relabel, p.curves)], anchor=p.anchor and relabel(p.anchor))
        for p in panels
    ]


def build_panels(
    benchmarks: Sequence[Benchmark], metrics: Sequence[str], selection: Selection, notes: list[str]
) -> list[Panel]:
    """Return the panels that have curves. Raise if a selected name matches no curve at all."""
    found: set[str] = set()
    panels = [_panel(b, metric, selection, found) for b in benchmarks for metric in metrics]
    standards = [b.images.standard for b in benchmarks if b.images.standard]
    for name in {*selection.published} - found - {"none", "usual"}:
        if not standards:
            raise UsageError(
                "Published curves need results on the whole of Kodak, Tecnick or CLIC."
            )
        raise UsageError(missing_curve_message(name, standards[0], metrics))
    names = {curve.name for b in benchmarks for curve in b.curves}
    names |= {
        c.name.removesuffix(SUFFIX) for s in standards for c in available(["all"], s, metrics)
    }
    for name in {*selection.only, *selection.anchors} - found:
        titles = " or ".join(map(metric_title, metrics))
        raise UsageError(f"There is no curve '{name}' in {titles}. {suggest(name, names)}")
    panels = [panel for panel in panels if panel.curves]
    if not panels:
        raise UsageError(f"No curve has {' or '.join(map(metric_title, metrics))}.")
    for panel in panels:
        if panel.anchor is None:
            notes.append(
                f"{panel.title} has no curve {' or '.join(selection.anchors)}, so it has no "
                "BD-rates. Repeat --anchor to name a fallback for such figures."
            )
    return _apply_labels(panels, selection.rename)
