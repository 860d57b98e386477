"""Writing and reading the JSON file of an evaluation."""

import json
from dataclasses import asdict
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from lic_zoo._evaluation.curves import Curve
from lic_zoo._evaluation.image_sets import ImageSet, listed_set
from lic_zoo._evaluation.means import averaged
from lic_zoo._evaluation.metrics import MS_SSIM, to_db
from lic_zoo._evaluation.results import Results
from lic_zoo.errors import UsageError

_Rate = Annotated[FiniteFloat, Field(ge=0)]


class _Point(BaseModel):
    model_config = ConfigDict(extra="allow")

    bpp: _Rate
    estimated_bpp: FiniteFloat | None = None
    psnr: FiniteFloat | None = None
    ms_ssim: FiniteFloat | None = None
    ms_ssim_db: FiniteFloat | None = None
    encode_seconds: FiniteFloat | None = None
    decode_seconds: FiniteFloat | None = None
    metrics: dict[str, FiniteFloat | None] = {}
    bpp_by_metric: dict[str, _Rate] = {}


class _Row(_Point):
    image: str
    curve: str
    setting: str
    bytes: int


class _Curve(BaseModel):
    name: str
    points: list[_Point]
    source: str | None = None
    origin: Literal["measured", "file", "published"] = "measured"
    parameters: int | None = None
    macs_per_pixel: FiniteFloat | None = None


class _Comparison(BaseModel):
    model_config = ConfigDict(extra="allow")

    anchor: str
    metric: str


class _ImageSet(BaseModel):
    name: str
    standard: Literal["kodak", "tecnick", "clic"] | None = None
    digest: str | None = None
    listing: str | None = None


class _File(BaseModel):
    images: list[_Row] = []
    curves: list[_Curve]
    bd_rates: list[_Comparison] = []
    left_out: dict[str, str] = {}
    test_set: _ImageSet | None = None
    metrics: list[str] = []


def as_json(results: Results) -> bytes:
    content = asdict(results)
    return json.dumps({"images": content.pop("rows"), **content}, indent=1).encode()


def _upgrade_from_0_2(results: Results, name: str) -> Results:
    """Add what a file of version 0.2 lacks, the test set and some of the means, from its rows."""
    rows = [row for row in results.rows if row["image"] not in results.left_out and row["bpp"]]
    if not rows:
        raise UsageError(f"{name} has no rows under 'images', so its test set is not known.")
    names = {curve["name"] for curve in results.curves}
    for row in rows:
        if row["curve"] not in names:
            raise UsageError(f"{name} has rows of a curve '{row['curve']}' that 'curves' lacks.")
        row["ms_ssim_db"] = None if row["ms_ssim"] is None else to_db(row["ms_ssim"], MS_SSIM)
    # That release added published curves to Kodak, and to no other images.
    known = [curve | {"origin": "published"} for curve in results.curves if curve["source"]]
    pixels = {row["image"]: round(8 * row["bytes"] / row["bpp"]) for row in rows}
    return Results(
        results.rows,
        [*map(asdict, averaged(rows)), *known],
        results.bd_rates,
        results.left_out,
        test_set=asdict(listed_set(pixels, "kodak" if known and len(pixels) == 24 else None)),
        metrics=list(dict.fromkeys(result["metric"] for result in results.bd_rates)),
    )


def from_json(content: dict[str, Any], name: str) -> Results:
    """Validate the parsed content of a results file. `name` is the file's name in errors."""
    try:
        file = _File.model_validate(content).model_dump()
    except ValidationError as cause:
        error = cause.errors()[0]
        place = ".".join(map(str, error["loc"]))
        raise UsageError(
            f"{name} is not a valid output of eval --json: {place}: {error['msg']}."
        ) from None
    results = Results(file.pop("images"), **file)
    return results if results.test_set else _upgrade_from_0_2(results, name)


def curves_of(results: Results) -> list[Curve]:
    return [Curve(**curve) for curve in results.curves]


def image_set_of(results: Results) -> ImageSet:
    return ImageSet(**results.test_set)
