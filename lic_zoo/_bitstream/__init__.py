"""The bytes of a `.lic` file: tables, range coder, drift guard and container."""
