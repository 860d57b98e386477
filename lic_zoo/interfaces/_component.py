"""The base class that the kinds of component with weights have in common."""

from abc import ABC

import torch
from torch import Tensor, nn


class Component(nn.Module, ABC):
    """The base class of every kind of component that is an `nn.Module`.

    Subclass the base class of a kind, such as `Context`. Overriding the methods below is optional.

    Attributes:
        reads_spreads: Set it to False if the component never reads `view.spreads`. If no component
            reads them, the model does not measure them, and has three small tensors fewer. The
            name of a boolean option makes it depend on that option. A subclass does not inherit
            the value. Default: `True`.
    """

    reads_spreads: bool | str = True
    _added_terms: list[Tensor] | None = None

    def __init__(self) -> None:
        super().__init__()

    def initialize(self) -> None:
        """Set any initial weights that are slow to compute or that need a download.

        The library calls this once, without gradients, when it builds a new model. It is not called
        for a model that is loaded from a checkpoint.
        """

    def neutralize(self) -> None:
        """Set the weights of a new `Wrapper` or `Residual` so that it has no effect yet.

        The library calls this during a *graft*, which adds a new component to a trained model
        without changing the model's output. If you do not override it, the graft sets the last
        convolution or linear layer of the component to zero. If that does not remove its effect,
        the random weights are kept, and the warm start reports that the output has changed.

        A warm start also calls a method of this name on any new layer inside a trained component,
        such as a block that makes a transform deeper.
        """

    def aux_loss(self) -> Tensor | float:
        """Return a term for the training loss that depends only on the weights, such as a penalty.

        `Model.aux_loss` returns the sum of this term over all components. Unlike CompressAI's
        training script, `train` adds that sum to the main loss. The default is 0.
        """
        return 0.0

    def add_loss(self, term: Tensor) -> None:
        """Add a scalar term that depends on the current batch to the training loss.

        Call this from `forward`. In training mode, the model's output holds the sum of all such
        terms under the key `extra_loss`. In evaluation mode, the call does nothing.
        """
        if self._added_terms is not None:
            self._added_terms.append(term.float().mean())


class AddedLosses:
    """Collects the terms that the components inside a module pass to `add_loss`.

    `with AddedLosses(model) as terms` gives a dictionary, which is filled when the block ends. It
    maps the path of each component that added terms to their sum.
    """

    def __init__(self, root: nn.Module) -> None:
        self._terms: dict[str, Tensor] = {}
        self._components = [
            (path, module)
            for path, module in root.named_modules()
            if isinstance(module, Component) and module.training
        ]

    def __enter__(self) -> dict[str, Tensor]:
        for _, component in self._components:
            component._added_terms = []
        return self._terms

    def __exit__(self, *exception: object) -> None:
        for path, component in self._components:
            if component._added_terms:
                self._terms[path] = torch.stack(component._added_terms).sum()
            component._added_terms = None
