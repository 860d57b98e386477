from lic_zoo._utils.limits import rate_setting  # noqa: F401  # FORWARD
