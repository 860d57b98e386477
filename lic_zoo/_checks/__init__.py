"""The contract checks behind `lic-zoo check` and `lic_zoo.testing`."""
