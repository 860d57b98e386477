# FORWARD
# ruff: noqa: F401
from lic_zoo._recipe.migration import FROZEN, Defaults
