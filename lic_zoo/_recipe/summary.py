# FORWARD
# ruff: noqa: F401
from lic_zoo._recipe.schema import brief, changed_options, summary
