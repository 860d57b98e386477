from lic_zoo._bitstream.trellis import MAX_OFFSET, search  # noqa: F401  # FORWARD
