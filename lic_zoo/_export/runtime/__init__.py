"""Code that runs only in an exported decoder. `package.py` adds the shared lic_zoo modules."""
