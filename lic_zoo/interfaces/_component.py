"""The base class that the kinds of component with weights have in common."""

from abc import ABC

from torch import Tensor, nn

from lic_zoo._utils.losses import add_term


class Component(nn.Module, ABC):
    """The base class of every kind of component that is an `nn.Module`.

    Subclass the base class of a kind, such as `Context`. Overriding the methods below is optional.
    """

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
        if self.training:
            add_term(term)
