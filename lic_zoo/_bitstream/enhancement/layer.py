from lic_zoo._bitstream.dct_layer import DctLayer  # noqa: F401  # FORWARD
