from lic_zoo._cli.figures import compare as compare  # FORWARD
