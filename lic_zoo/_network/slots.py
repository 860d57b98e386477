# FORWARD
# ruff: noqa: F401
from lic_zoo._network.entropy_model import Slot
