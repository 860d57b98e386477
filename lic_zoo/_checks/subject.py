# FORWARD
from lic_zoo.testing._subject import enliven  # noqa: F401
