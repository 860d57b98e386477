# FORWARD
from typing import Any

from lic_zoo._bitstream import sections
from lic_zoo._compression.refiners import build_refiner


def apply_image_sections(image: Any, listed: Any) -> Any:
    return sections.apply_image_sections(image, listed, build_refiner)
