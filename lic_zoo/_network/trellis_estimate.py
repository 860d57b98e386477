# FORWARD
# ruff: noqa: F401
from lic_zoo._network.elements import as_coded
