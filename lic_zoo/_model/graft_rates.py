# FORWARD
from lic_zoo._model.build import lmbda_scale, with_rate_offset  # noqa: F401
