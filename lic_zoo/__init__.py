"""Learned image compression with interchangeable components, which recipes combine into models.

The public API is everything in the `__all__` of this module and of `components`, `errors`,
`interfaces`, `layers`, `options`, `pillow`, `portable` and `testing`. Modules whose names start
with an underscore are private.
"""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# `__init__.pyi` lists the public names. Each is imported on first use, because most need PyTorch,
# and `lic-zoo --help`, `list` and `info` start much faster without it.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__ += ["__version__"]
