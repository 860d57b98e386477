# FORWARD
# ruff: noqa: F401
from lic_zoo.interfaces._probability import Quantizer
