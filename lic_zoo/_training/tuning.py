from lic_zoo._training.processes import keep_freed_memory  # noqa: F401  # FORWARD
