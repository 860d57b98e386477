"""FORWARD: nothing is left here."""  # FORWARD
