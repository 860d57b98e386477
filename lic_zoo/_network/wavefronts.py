# FORWARD
# ruff: noqa: F401
from lic_zoo._network.serial import plan_wavefronts
