"""The code that only an exported decoder runs. `copying.py` adds what it shares with lic_zoo."""
