from lic_zoo._compression.compressor import DEFAULT_OPTIONS, CodingOptions  # noqa: F401  # FORWARD
