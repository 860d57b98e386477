"""The rules that verify the components' contracts, for `lic-zoo check` and `lic_zoo.testing`."""
