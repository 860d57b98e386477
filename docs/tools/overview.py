"""Measure the models on Kodak, and write the tables and figures of `docs/models/index.md`.

    python docs/tools/overview.py [KODAK [PART...]]

Without KODAK, this only rewrites the page and its curves from the saved results. A PART is a name
in `MODELS` or `CODECS`, or `papers` or `crops`. By default all parts are measured, and `papers`
needs the plugins elic, tcm and hpcm. To add trained weights to the page, add their name to `MODELS`
and measure that part.
"""

import argparse
import json
import re
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from tables import table

from lic_zoo import build_model, compare, evaluate, report
from lic_zoo._evaluation.curve_files import read_curves
from lic_zoo._evaluation.results_file import save_results
from lic_zoo._inspection.diagram import diagram

DOCS = Path(__file__).resolve().parents[1]
PAGE, RESULTS, IMAGES = DOCS / "models/index.md", DOCS / "models/results", DOCS / "images"

MODELS = [
    "mlicv2-small@ms-ssim",
    "mlicv2-small+",
    "mlicv2-small",
    "lite",
    "lite-hyperprior",
]
STEPS = {"mlicv2-small+": 40}
"""The steps of latent refinement, for a model that is measured with fewer than its recipe has."""

CROPPED = ["mlicv2-small", "lite"]
CODECS = ["avif", "jxl"]
METRICS = {"psnr": "PSNR", "ms-ssim": "MS-SSIM", "ssimulacra2": "SSIMULACRA2"}
ANCHOR, BPP_RANGE = "AVIF 4:4:4", (0.15, 1.0)
TIMED_BPP = 0.5
PLOTTED = ["VTM-19.1", "MLIC++", "DCAE", "HPCM-Large"]


class Paper(NamedTuple):
    """A row of the table of published results. A classical codec has no recipe."""

    recipe: str | None
    page: str | None
    weights: str
    curve: str | None


PAPERS = [
    Paper("mlicv2", "mlicv2", "None", None),
    Paper("hpcm-large", "hpcm", "Authors'", "HPCM-Large"),
    Paper("dcae", "dcae", "Authors'", "DCAE"),
    Paper("hpcm-base", "hpcm", "Authors'", "HPCM-Base"),
    Paper("mlic++", "mlicpp", "Authors'", "MLIC++"),
    Paper("tcm-128", "tcm", "Authors'", "TCM"),
    Paper("tcm-64", "tcm", "Authors'", None),
    Paper("mlic+", "mlic", "None", "MLIC+"),
    Paper("mlic", "mlic", "None", "MLIC"),
    Paper("elic", "elic", "Third party's", "ELIC"),
    Paper(None, None, "", "VTM-19.1"),
    Paper("cheng2020-anchor", "baselines", "CompressAI's", "cheng2020-anchor"),
    Paper("cheng2020-attn", "baselines", "CompressAI's", "cheng2020-attn"),
    Paper("mbt2018", "baselines", "CompressAI's", "mbt2018"),
    Paper(None, None, "", "AV1"),
    Paper("mbt2018-mean", "baselines", "CompressAI's", "mbt2018-mean"),
    Paper(None, None, "", "BPG 4:4:4"),
    Paper("bmshj2018-hyperprior", "baselines", "CompressAI's", "bmshj2018-hyperprior"),
    Paper("bmshj2018-factorized", "baselines", "CompressAI's", "bmshj2018-factorized"),
]
PLUGIN_DIAGRAMS = ["elic", "tcm-64", "hpcm-base"]
"""The site is built without the plugins, so their diagrams are saved."""

_COSTS = "Parameters|kMAC/pixel|Encode, s|Decode, s"


def measure_curve(kodak: Path, name: str) -> None:
    if name in CODECS:  # An evaluation needs a model, so the cheapest is measured at one point.
        results = evaluate(kodak, "lite-hyperprior", qualities=1, codecs=name, metric=[*METRICS])
    else:
        models = {name + _steps(name): name}
        results = evaluate(kodak, models, refine=STEPS.get(name), metric=[*METRICS])
    assert results.test_set["standard"] == "kodak", f"{kodak} is not the Kodak set."
    means = replace(results, rows=[], curves=results.curves[-1:], bd_rates=[])
    save_results(means, RESULTS / f"{name}.json")


def measure_papers(kodak: Path) -> None:
    """Save each architecture's size, and its coding times on one image with random weights."""
    costs = {}
    for name in (paper.recipe for paper in PAPERS if paper.recipe):
        torch.manual_seed(0)
        model = build_model(name, lmbda=0.013)
        (curve,) = evaluate(min(kodak.glob("*.png")), model).curves
        costs[name] = _costs(curve)
        if name in PLUGIN_DIAGRAMS:
            (IMAGES / f"{name}.svg").write_text(diagram(model.resolved), encoding="utf-8")
    (RESULTS / "papers.json").write_text(json.dumps(costs, indent=1) + "\n", encoding="utf-8")


def measure_crops(kodak: Path) -> None:
    parrots = sorted(kodak.glob("*.png"))[22]
    crops = compare(parrots, CROPPED, bpp=0.2, codecs=CODECS, at=(140, 170))
    crops.figure.savefig(IMAGES / "crops.png", dpi=200)


def _steps(name: str) -> str:
    return f" ({STEPS[name]} steps)" if name in STEPS else ""


def _costs(curve: Any) -> dict[str, Any]:
    point = min(curve["points"], key=lambda point: abs(point["bpp"] - TIMED_BPP))
    sizes = {key: curve[key] for key in ("parameters", "macs_per_pixel")}
    return sizes | {key: point[key] for key in ("encode_seconds", "decode_seconds")}


def _cost_cells(costs: dict[str, Any]) -> list[str]:
    layouts = {
        "parameters": ("{:.1f}M", 1e6),
        "macs_per_pixel": ("{:,.0f}", 1e3),
        "encode_seconds": ("{:#.2g}", 1),
        "decode_seconds": ("{:#.2g}", 1),
    }
    return [
        layout.format(costs[key] / unit).removesuffix(".") if costs.get(key) else ""
        for key, (layout, unit) in layouts.items()
    ]


def _report(metrics: list[str], published: list[str], **options: Any) -> Any:
    files = [RESULTS / f"{name}.json" for name in (*MODELS, *CODECS)]
    options |= {"anchor": ANCHOR, "bpp_range": BPP_RANGE}
    return report(files, metric=metrics, published=published or ["none"], **options)


def tables() -> dict[str, str]:
    """Return the page's tables, from the saved results and the published curves."""
    made = _report([*METRICS], [paper.curve for paper in PAPERS if paper.curve])
    percents = {(r["curve"], r["metric"]): r["percent"] for r in made.bd_rates if "percent" in r}

    def bd_rate(curve: str | None, metric: str) -> str:
        if curve in (None, ANCHOR):
            return "0" if curve else ""
        return f"{percents[curve, metric]:+.1f}%".replace("-", "−")

    curves = {name: read_curves(RESULTS / f"{name}.json").curves[0] for name in (*MODELS, *CODECS)}
    measured = []
    for name, curve in curves.items():
        card = re.split("[@+]", name)[0]
        label = f"[`{name}`]({card}.md){_steps(name)}" if name in MODELS else curve["name"]
        rates = [bd_rate(curve["name"], metric) for metric in METRICS]
        measured.append([label, *rates, *_cost_cells(_costs(curve))])
    costs = json.loads((RESULTS / "papers.json").read_text(encoding="utf-8"))
    published = [
        [
            f"[`{paper.recipe}`]({paper.page}.md)" if paper.recipe else str(paper.curve),
            paper.weights,
            bd_rate(paper.curve, "psnr"),
            *_cost_cells(costs.get(paper.recipe, {})),
        ]
        for paper in PAPERS
    ]
    settings = [point["setting"].capitalize() for point in curves[MODELS[0]]["points"]]
    qualities = [
        [f"`{name}`", *(f"{p['bpp']:.3f}, {p['psnr']:.2f}" for p in curves[name]["points"])]
        for name in MODELS
        if name not in STEPS
    ]
    return {
        "qualities": table("|".join(["Model", *settings]), qualities),
        "measured": table("|".join(["Model", *METRICS.values(), _COSTS]), measured),
        "published": table(f"Model|Weights|PSNR, published|{_COSTS}", published),
    }


def page() -> str:
    """Return the page, with the current table after each line `<!-- table: NAME -->`."""
    found = tables()
    text = PAGE.read_text(encoding="utf-8")
    return re.sub(
        r"(<!-- table: (\w+) -->\n)(\|.*\n|\n)*", lambda m: f"{m[1]}\n{found[m[2]]}\n\n", text
    )


def draw_curves() -> None:
    for metric in METRICS:
        published = PLOTTED if metric == "psnr" else []
        made = _report([metric], published, size=4, ranges={"bpp": (0, 1.1)})
        made.figures[f"kodak-{metric}"].savefig(IMAGES / f"kodak-{metric}.png", dpi=160)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kodak", type=Path, nargs="?")
    parser.add_argument("parts", nargs="*")
    options = parser.parse_args()
    others = {"papers": measure_papers, "crops": measure_crops}
    parts = options.parts or [*MODELS, *CODECS, *others]
    torch.set_num_threads(1)
    # Unlike elapsed time, CPU time hardly depends on what else the machine is running.
    with mock.patch("time.perf_counter", time.process_time):
        for part in parts if options.kodak else []:
            if part in others:
                others[part](options.kodak)
            else:
                measure_curve(options.kodak, part)
    PAGE.write_text(page(), encoding="utf-8")
    draw_curves()


if __name__ == "__main__":
    main()
