from lic_zoo._cli.evaluate import report as report  # FORWARD
