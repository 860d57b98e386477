"""The rule that checks image refiners."""

import contextlib

import numpy as np

from lic_zoo._checks.kinds import RuleViolation
from lic_zoo._compression.image_sections import apply_image_sections
from lic_zoo._compression.refiners import image_refiners
from lic_zoo._model.model import Model
from lic_zoo._recipe.components import create
from lic_zoo._utils.synthetic import synthetic_images
from lic_zoo.errors import FormatError
from lic_zoo.interfaces import ImageRefiner

_LAMBDA = 1.0
_DRIFT = 1e-5
_ONE_8_BIT_LEVEL = 1 / 255


def image_sections(model: Model) -> None:
    """Check that each image refiner is deterministic, continuous and robust to damaged sections."""
    for node in image_refiners(model, None):
        for shape in ((67, 90, 3), (40, 33, 1), (1, 1, 3)):
            try:
                _check(node["type"], create("refiner", node), shape)
            except RuleViolation as fault:
                raise RuleViolation(f"the refiner '{node['type']}' {fault}") from None


def _check(name: str, refiner: ImageRefiner, shape: tuple[int, int, int]) -> None:
    random = np.random.default_rng(0)
    original = synthetic_images(1, *shape[:2], channels=shape[2])[0].permute(1, 2, 0).numpy()
    blurred = (original + np.roll(original, 1, 0) + np.roll(original, 1, 1)) / 3
    decoded = (0.9 * blurred + random.normal(0, 0.03, shape)).clip(0, 1).astype(np.float32)
    original.flags.writeable = decoded.flags.writeable = False

    def applied(image: np.ndarray, data: bytes) -> np.ndarray:
        return apply_image_sections(image, ((name, data),))

    section = refiner.fit(original, decoded, _LAMBDA)
    if not isinstance(section, bytes) or section != refiner.fit(original, decoded, _LAMBDA):
        raise RuleViolation("must return the same bytes from fit() every time.")
    if not section:
        return
    result = applied(decoded, section)
    if np.abs(refiner.apply(decoded, section).clip(0, 1) - result).max() > _DRIFT:
        raise RuleViolation(
            "gives a different image in the decoder, which builds the refiner with its default "
            "options. Store everything that apply() needs in the section."
        )
    drifted = (decoded + random.uniform(-_DRIFT, _DRIFT, shape)).astype(np.float32)
    if np.abs(applied(drifted, section) - result).max() > _ONE_8_BIT_LEVEL:
        raise RuleViolation(
            "turns a tiny change in the decoded image into a change of more than 1/255, so files "
            "would decode differently on other machines. Make apply() continuous in the image."
        )
    for damaged in (b"", section[:-1], section + b"\xff", random.bytes(len(section))):
        try:
            with contextlib.suppress(FormatError):
                applied(decoded, damaged)
        except Exception as cause:
            raise RuleViolation(
                f"raises {type(cause).__name__} for a damaged section. Raise FormatError instead."
            ) from cause
