"""Running image refiners, in the encoder and in the decoder."""

from collections.abc import Callable, Sequence

import numpy as np

from lic_zoo._bitstream.payload import MAX_SECTIONS, Sections, image_section_limit
from lic_zoo._bitstream.wire import sized
from lic_zoo._recipe.components import create
from lic_zoo.errors import ComponentError, FormatError, LicError
from lic_zoo.interfaces import ImageRefiner


def _read_only(image: np.ndarray) -> np.ndarray:
    view = image.view()
    view.flags.writeable = False
    return view


def _applied(image: np.ndarray, name: str, data: bytes) -> np.ndarray:
    try:
        refiner = create("refiner", {"type": name})
    except LicError as cause:
        raise FormatError(f"The file needs the image refiner '{name:.64}'. {cause}") from cause
    if not isinstance(refiner, ImageRefiner):
        raise FormatError(f"The file is damaged: '{name}' is not an image refiner.")
    if len(data) > image_section_limit(image.size):
        raise FormatError(f"The file is damaged: its section '{name}' is too long for the image.")
    result = refiner.apply(_read_only(image), data)
    if not isinstance(result, np.ndarray) or result.shape != image.shape:
        raise ComponentError(f"The refiner '{name}' must return an array of its input's shape.")
    if not np.isfinite(result).all():
        raise FormatError(f"The section '{name}' gives values that are not finite.")
    result = np.require(result, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])
    return result.clip(0, 1, out=result)


def apply_image_sections(image: np.ndarray, sections: Sections) -> np.ndarray:
    """Apply each section in turn to an image, (H, W, C) from 0 to 1, and return the result."""
    for name, data in sections:
        image = _applied(image, name, data)
    return image


def fit_image_sections(
    refiners: Sequence[tuple[str, ImageRefiner]],
    original: np.ndarray,
    decoded: np.ndarray,
    lmbda: float,
    distortion: Callable[[np.ndarray], float],
) -> Sections:
    """Fit each refiner in turn, and return the sections that lower bpp + λ · distortion."""
    sections: Sections = ()
    for name, refiner in refiners:
        data = refiner.fit(_read_only(original), _read_only(decoded), lmbda)
        if not isinstance(data, bytes):
            raise ComponentError(f"The refiner '{name}' must return bytes from fit().")
        if not 0 < len(data) <= image_section_limit(decoded.size) or len(sections) == MAX_SECTIONS:
            continue
        refined = _applied(decoded, name, data)  # Exactly what the decoder will do.
        size = len(sized(name.encode()) + sized(data)) + (0 if sections else 2)
        if lmbda * (distortion(decoded) - distortion(refined)) > 8 * size / decoded[..., 0].size:
            decoded, sections = refined, (*sections, (name, data))
    return sections
