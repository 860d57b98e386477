# FORWARD
# ruff: noqa: F401
from lic_zoo._network.passes import Prediction, Step, Watch
