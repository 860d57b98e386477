from lic_zoo._cli.figures import inspect as inspect  # FORWARD
