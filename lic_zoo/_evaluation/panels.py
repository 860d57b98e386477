"""The panels of a report: for each test set and metric, the curves and their anchor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lic_zoo._evaluation.benchmarks import Benchmark
from lic_zoo._evaluation.comparison import default_anchor, find_curve
from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.metrics import MS_SSIM, MS_SSIM_DB, PSNR, metric_title
from lic_zoo._evaluation.published import SUFFIX, available, specific, why_absent
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError


@dataclass(frozen=True)
class Panel:
    """One figure, and one column of the table. The anchor need not be among the curves shown."""

    test_set: str
    metric: str
    curves: list[Curve]
    anchor: Curve | None

    @property
    def title(self) -> str:
        return f"{self.test_set} {metric_title(self.metric)}".strip()


@dataclass(frozen=True)
class Choice:
    """The names that the user gave. The attributes are the arguments of `report`."""

    published: Sequence[str]
    only: Sequence[str]
    anchors: Sequence[str]
    rename: Mapping[str, str]


def default_metrics(benchmarks: Sequence[Benchmark], choice: Choice) -> list[str]:
    """Return PSNR, MS-SSIM, and any metric that was measured on request or that a curve needs."""
    metrics = [PSNR, MS_SSIM]
    for benchmark in benchmarks:
        metrics += [metric for results in benchmark.saved for metric in results.metrics]
        named = [name for name in (*choice.published, *choice.only) if name.lower() != "usual"]
        curves = benchmark.curves + available(
            named, benchmark.images.standard, [MS_SSIM, MS_SSIM_DB]
        )
        if any(curve.values(MS_SSIM_DB) and not curve.values(MS_SSIM) for curve in curves):
            metrics.append(MS_SSIM_DB)
    return list(dict.fromkeys(metrics))


def _find(wanted: str, curves: Sequence[Curve], standard: str | None, metric: str) -> Curve | None:
    """Return a curve by name from those at hand, or else from the published ones."""
    by_name = {curve.name: curve for curve in curves}
    if name := find_curve(wanted, list(by_name)):
        return by_name[name] if by_name[name].values(metric) else None
    return next(iter(available(specific([wanted]), standard, [metric])), None)


def _panel(benchmark: Benchmark, metric: str, choice: Choice, found: set[str]) -> Panel:
    """Return a panel, and add to `found` each of the user's names that it has a curve for."""
    standard = benchmark.images.standard
    saved = [c["name"] for r in benchmark.saved for c in r.curves if c["origin"] == "published"]
    wanted = choice.published or ["usual", *saved]
    known = [*benchmark.curves, *available(wanted, standard, [metric])]
    found.update(name for name in choice.published if available([name], standard, [metric]))

    def resolved(names: Sequence[str]) -> list[Curve]:
        curves = {name: _find(name, known, standard, metric) for name in names}
        found.update(name for name, curve in curves.items() if curve)
        return list({curve.name: curve for curve in curves.values() if curve}.values())

    shown = resolved(choice.only) if choice.only else [c for c in known if c.values(metric)]
    anchors = resolved(choice.anchors)
    if shown and not choice.anchors:
        earlier = [result["anchor"] for results in benchmark.saved for result in results.bd_rates]
        by_name = {curve.name: curve for curve in shown}
        anchors = [by_name[n] for n in [*earlier, default_anchor(list(by_name))] if n in by_name]
    if anchors and not choice.only and anchors[0] not in shown:
        shown.append(anchors[0])
    return Panel(benchmark.images.name, metric, shown, next(iter(anchors), None))


def _labels(names: Sequence[str], rename: Mapping[str, str]) -> dict[str, str]:
    """Return each curve's label. A published curve says so only if its name is taken."""
    labels = {n: n if n.removesuffix(SUFFIX) in names else n.removesuffix(SUFFIX) for n in names}
    for old, new in rename.items():
        if (name := find_curve(old, names)) is None:
            raise UsageError(
                f"There is no curve '{old}' to rename. {suggest(old, labels.values())}"
            )
        labels[name] = str(new)
    return labels


def _labelled(panels: Sequence[Panel], rename: Mapping[str, str]) -> list[Panel]:
    every = [[*panel.curves, *filter(None, [panel.anchor])] for panel in panels]
    labels = _labels(list(dict.fromkeys(c.name for curves in every for c in curves)), rename)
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
    benchmarks: Sequence[Benchmark], metrics: Sequence[str], choice: Choice, notes: list[str]
) -> list[Panel]:
    """Return the panels that have curves. Each name of the choice must be in at least one."""
    found: set[str] = set()
    panels = [_panel(b, metric, choice, found) for b in benchmarks for metric in metrics]
    standards = [b.images.standard for b in benchmarks if b.images.standard]
    for name in {*choice.published} - found - {"none", "usual"}:
        if not standards:
            raise UsageError(
                "Published curves need results on the whole of Kodak, Tecnick or CLIC."
            )
        raise UsageError(why_absent(name, standards[0], metrics))
    names = {curve.name for b in benchmarks for curve in b.curves}
    names |= {
        c.name.removesuffix(SUFFIX) for s in standards for c in available(["all"], s, metrics)
    }
    for name in {*choice.only, *choice.anchors} - found:
        titles = " or ".join(map(metric_title, metrics))
        raise UsageError(f"There is no curve '{name}' in {titles}. {suggest(name, names)}")
    panels = [panel for panel in panels if panel.curves]
    if not panels:
        raise UsageError(f"No curve has {' or '.join(map(metric_title, metrics))}.")
    for panel in panels:
        if panel.anchor is None:
            notes.append(
                f"{panel.title} has no curve {' or '.join(choice.anchors)}, and so no BD-rates. A "
                "further --anchor applies wherever the earlier ones are missing."
            )
    return _labelled(panels, choice.rename)
