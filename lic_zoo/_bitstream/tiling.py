from lic_zoo._utils.tiles import Tiling  # noqa: F401  # FORWARD
