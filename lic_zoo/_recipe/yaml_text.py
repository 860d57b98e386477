# FORWARD
# ruff: noqa: F401
from lic_zoo._recipe.catalog import as_yaml, check_plain, parse_yaml, read_yaml
