"""The checks that `lic-zoo check` runs, for use in a plugin's own tests."""

from lic_zoo.testing._subject import RULES, check

__all__ = ["RULES", "check"]
