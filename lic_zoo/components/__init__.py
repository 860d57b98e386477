"""The built-in components, which you can import and subclass.

Each kind of component has its own module, such as `lic_zoo.components.contexts`. Every public name
of those modules is also available from this one. A module is imported on first use.

The docstrings use the notation of `lic_zoo.interfaces`. In addition, Conv1, Conv3 and Conv5 are
convolutions with that kernel size, LN is layer normalization over the channels, [a, b] is
concatenation along the channels, ŷᵢ is slice i of the decoded latent, and Cᵢ is its channel count.
"""

import importlib as _importlib
import pkgutil as _pkgutil
import typing as _typing

if _typing.TYPE_CHECKING:
    from lic_zoo.components.contexts import *
    from lic_zoo.components.distributions import *
    from lic_zoo.components.embeddings import *
    from lic_zoo.components.hyperpriors import *
    from lic_zoo.components.importers import *
    from lic_zoo.components.losses import *
    from lic_zoo.components.metrics import *
    from lic_zoo.components.orders import *
    from lic_zoo.components.parameters import *
    from lic_zoo.components.priors import *
    from lic_zoo.components.quantizers import *
    from lic_zoo.components.refiners import *
    from lic_zoo.components.residuals import *
    from lic_zoo.components.skips import *
    from lic_zoo.components.transforms import *
    from lic_zoo.components.wrappers import *
else:
    _KINDS = [module.name for module in _pkgutil.iter_modules(__path__) if module.name[0] != "_"]

    def __getattr__(name: str) -> object:
        if name in _KINDS:
            return _importlib.import_module(f"{__name__}.{name}")
        modules = map(__getattr__, _KINDS)
        if name == "__all__":
            return sorted(each for module in modules for each in module.__all__)
        for module in modules if name[0].isupper() else ():
            if name in module.__all__:
                return getattr(module, name)
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
