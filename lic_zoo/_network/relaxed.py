# FORWARD
# ruff: noqa: F401
from lic_zoo._network.estimate import FractionalEstimate, SymbolsEstimate, TrainingEstimate
