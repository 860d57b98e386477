"""Faster CPU implementations of some layers. `switch.py` decides when they may be used."""
