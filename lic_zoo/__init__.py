"""Learned image compression with interchangeable components, which recipes combine into models.

The public API is everything in the `__all__` of this module and of `components`, `errors`,
`interfaces`, `layers`, `options`, `pillow`, `portable` and `testing`. Modules whose names start
with an underscore are private.
"""

import importlib as _importlib
import typing as _typing

from lic_zoo._registry.registry import get_component, list_components, register
from lic_zoo.errors import LicError

if _typing.TYPE_CHECKING:
    from lic_zoo._checkpoints.records import Weights, list_weights
    from lic_zoo._codec.codec import decode, encode
    from lic_zoo._evaluation.api import evaluate
    from lic_zoo._evaluation.bd_rates import bd_rate
    from lic_zoo._evaluation.crops import Crops, compare
    from lic_zoo._evaluation.gap import amortization_gap
    from lic_zoo._evaluation.reports import Report, report
    from lic_zoo._evaluation.results import Results
    from lic_zoo._inspection.trace import Trace
    from lic_zoo._model.build import build_model, load_model
    from lic_zoo._model.model import Model
    from lic_zoo._recipe.catalog import list_recipes
    from lic_zoo._training.api import train

__version__ = "0.3.0"

__all__ = [
    "Crops",
    "LicError",
    "Model",
    "Report",
    "Results",
    "Trace",
    "Weights",
    "__version__",
    "amortization_gap",
    "bd_rate",
    "build_model",
    "compare",
    "decode",
    "encode",
    "evaluate",
    "get_component",
    "list_components",
    "list_recipes",
    "list_weights",
    "load_model",
    "register",
    "report",
    "train",
]

# These are imported on first use. Most of them need PyTorch, and `lic-zoo --help`, `list` and
# `info` start much faster without it.
_LAZY = {
    "Crops": "_evaluation.crops",
    "Model": "_model.model",
    "Report": "_evaluation.reports",
    "Results": "_evaluation.results",
    "Trace": "_inspection.trace",
    "Weights": "_checkpoints.records",
    "amortization_gap": "_evaluation.gap",
    "bd_rate": "_evaluation.bd_rates",
    "build_model": "_model.build",
    "compare": "_evaluation.crops",
    "decode": "_codec.codec",
    "encode": "_codec.codec",
    "evaluate": "_evaluation.api",
    "list_recipes": "_recipe.catalog",
    "list_weights": "_checkpoints.records",
    "load_model": "_model.build",
    "report": "_evaluation.reports",
    "train": "_training.api",
}
_MODULES = ("components", "interfaces", "layers", "options", "portable", "testing")

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _importlib.import_module(f"lic_zoo.{name}")
        if name not in _LAZY:
            raise AttributeError(f"module 'lic_zoo' has no attribute '{name}'")
        return getattr(_importlib.import_module(f"lic_zoo.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
