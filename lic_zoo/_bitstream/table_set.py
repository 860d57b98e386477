from lic_zoo._bitstream.table import TableSet  # noqa: F401  # FORWARD
