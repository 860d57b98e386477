# FORWARD
from lic_zoo._checkpoints.loading import convert, read_state  # noqa: F401
