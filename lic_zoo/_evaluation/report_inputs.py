"""Reading the inputs of a report, saved results and curve files, and grouping them by test set."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lic_zoo._evaluation.curve_files import CurveFile, CurveFiles, labelled_paths, read_curves
from lic_zoo._evaluation.curves import Curve, unused_name
from lic_zoo._evaluation.image_sets import STANDARD_SETS, ImageSet
from lic_zoo._evaluation.metrics import PSNR
from lic_zoo._evaluation.results import Results
from lic_zoo._evaluation.results_file import curves_of, image_set_of
from lic_zoo._utils.files import PathLike
from lic_zoo._utils.text import suggest
from lic_zoo.errors import UsageError

Source = PathLike | Results


@dataclass
class Benchmark:
    """One test set, with its curves and the saved results that they came from."""

    images: ImageSet
    curves: list[Curve] = field(default_factory=list)
    saved: list[Results] = field(default_factory=list)

    def add(self, curves: Sequence[Curve], stem: str) -> None:
        """Add curves. If a name is taken, skip an identical curve, and append `stem` to another."""
        for curve in curves:
            by_name = {other.name: other for other in self.curves}
            if curve.name not in by_name or not _same_points(curve, by_name[curve.name]):
                self.curves.append(replace(curve, name=unused_name(curve.name, by_name, stem)))


def _same_points(first: Curve, second: Curve) -> bool:
    rounded = [[(round(b, 6), round(v, 3)) for b, v in c.values(PSNR)] for c in (first, second)]
    return first.points == second.points or bool(rounded[0] and rounded[0] == rounded[1])


class ReportInputs:
    """Everything that a report reads.

    Attributes:
        benchmarks: The test sets, in the order of their first appearance.
        files: The files that were read.
    """

    def __init__(
        self, sources: Sequence[Source], curves: CurveFiles, metrics: Sequence[str]
    ) -> None:
        self.benchmarks: list[Benchmark] = []
        self.files: list[Path] = []
        self._metrics = list(metrics)
        self._unassigned: list[tuple[CurveFile, str | None]] = []
        for source in sources:
            self._add_source(source)
        for label, path in labelled_paths(curves):
            file, at, test_set = path.rpartition("@")
            if at and not os.path.exists(path):
                self._add_file(file, label, test_set)
            else:
                self._add_file(path, label, None)
        for unassigned, name in self._unassigned:
            self._benchmark_for_file(unassigned.path, name).add(
                unassigned.curves, unassigned.path.stem
            )

    def _add_source(self, source: Any) -> None:
        if isinstance(source, Results):
            self._add_results(
                source, [c for c in curves_of(source) if c.origin != "published"], "results"
            )
        elif not isinstance(source, str | os.PathLike):
            raise UsageError(
                "Each result must be a file, a Results object or the name of a test set, not "
                f"{source!r:.80}."
            )
        elif (key := str(source).lower()) in STANDARD_SETS and not os.path.isfile(source):
            self._find_or_add(ImageSet(STANDARD_SETS[key], key), key)
        else:
            self._add_file(source, None, None)

    def _add_file(self, path: PathLike, label: str | None, test_set: str | None) -> None:
        file = read_curves(path, label, self._metrics)
        self.files.append(file.path)
        if file.results:
            self._add_results(file.results, file.curves, file.path.stem)
        else:
            self._unassigned.append((file, test_set))

    def _add_results(self, results: Results, curves: Sequence[Curve], stem: str) -> None:
        benchmark = self._find_or_add(image_set_of(results), stem)
        benchmark.add(curves, stem)
        benchmark.saved.append(results)
        self._metrics += results.metrics

    def _find_or_add(self, images: ImageSet, stem: str) -> Benchmark:
        for benchmark in self.benchmarks:
            if benchmark.images.same_images(images):
                benchmark.images = (
                    replace(images, name=benchmark.images.name)
                    if images.digest
                    else benchmark.images
                )
                return benchmark
        taken = {benchmark.images.name for benchmark in self.benchmarks}
        if not images.standard:  # A folder called Kodak may hold crops, or other images.
            taken |= {images.name} if images.name.lower() in STANDARD_SETS else set()
        self.benchmarks.append(
            Benchmark(replace(images, name=unused_name(images.name, taken, stem)))
        )
        return self.benchmarks[-1]

    def _benchmark_for_file(self, path: Path, wanted: str | None) -> Benchmark:
        """Return the test set for a curve file that does not record its images."""
        by_name: Mapping[str, Benchmark] = {b.images.name.lower(): b for b in self.benchmarks}
        if wanted is None:
            if len(self.benchmarks) > 1:
                raise UsageError(
                    f"{path} does not say which test set it is for. Give it as --curve "
                    f"{path}@SET, where SET is one of: {', '.join(by_name)}."
                )
            return self.benchmarks[0] if self.benchmarks else self._find_or_add(ImageSet(""), "")
        if (key := wanted.lower()) in by_name:
            return by_name[key]
        if key in STANDARD_SETS:
            return self._find_or_add(ImageSet(STANDARD_SETS[key], key), key)
        raise UsageError(
            f"{path}: unknown test set '{wanted}'. {suggest(key, {*by_name, *STANDARD_SETS})}"
        )
