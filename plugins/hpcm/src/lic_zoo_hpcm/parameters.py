"""Entropy parameters for a context model that already outputs the scales and the means."""

from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import ContextWidths, Layout, Parameters, View
from lic_zoo.layers import conv, halves, zeroed


class SplitParameters(Parameters):
    """Splits the context features into the scales and the means.

        [σ, μ] = first + Conv1(rest)

    μ and σ are the means and scales of slice i, which has Cᵢ channels. `first` are the first 2Cᵢ
    channels of the context features. `rest` are the features of any other contexts, and Conv1 is a
    1×1 convolution that is initialized to zero.

    Shapes:
        The features are (B, 2Cᵢ or more, H, W). μ and σ are (B, Cᵢ, H, W).
    """

    reads_spreads = False
    reads_neighbours = False

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__()
        self._slices = layout.slices
        self.corrections = nn.ModuleDict()
        for index, number in layout.places():
            needed = 2 * layout.slices[index]
            if (remaining := widths[index][number] - needed) < 0:
                raise RecipeError(
                    f"The parameters 'split' need a context that gives {needed} features in every "
                    "pass, such as 'progressive'. Add it, or use the parameters 'pointwise'."
                )
            if remaining:
                self.corrections[f"{index}_{number}"] = zeroed(conv(remaining, needed))

    def readers(self, index: int, pass_index: int) -> dict[nn.Module, int]:
        key = f"{index}_{pass_index}"
        return {self.corrections[key]: -2 * self._slices[index]} if key in self.corrections else {}

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        needed = 2 * view.anchors.shape[1]
        outputs, remaining = features[:, :needed], features[:, needed:]
        if remaining.shape[1]:
            outputs = outputs + self.corrections[f"{view.index}_{view.pass_index}"](remaining)
        scale, mean = halves(outputs)
        return mean, scale
