# FORWARD
# ruff: noqa: F401
from lic_zoo._network.network import construct
