"""Code that runs only in an exported decoder. `copying.py` adds the shared lic_zoo modules."""
