from lic_zoo._cli.figures import demo as demo  # FORWARD
