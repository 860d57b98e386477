from lic_zoo._cli.evaluate import study as study  # FORWARD
