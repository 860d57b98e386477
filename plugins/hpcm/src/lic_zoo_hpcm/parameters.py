"""A head for a context that already gives the scales and the means."""

from torch import Tensor, nn

from lic_zoo.errors import RecipeError
from lic_zoo.interfaces import ContextWidths, Layout, Parameters, View
from lic_zoo.layers import conv, halves, zeroed


class SplitParameters(Parameters):
    """[σ, μ] = the first 2Cᵢ features, plus a 1×1 convolution of any others that starts at zero.

    Shapes:
        (B, contexts, H, W) to two of (B, Cᵢ, H, W).
    """

    reads_neighbours = False

    def __init__(self, layout: Layout, widths: ContextWidths) -> None:
        super().__init__()
        self.corrections = nn.ModuleDict()
        for index, number in layout.places():
            own = 2 * layout.slices[index]
            if (further := widths[index][number] - own) < 0:
                raise RecipeError(
                    f"The parameters 'split' need a context that gives {own} features in every "
                    "pass, such as 'progressive'. Add it, or use 'pointwise' in their place."
                )
            if further:
                self.corrections[f"{index}_{number}"] = zeroed(conv(further, own))

    def forward(self, view: View, features: Tensor) -> tuple[Tensor, Tensor]:
        own = 2 * view.anchors.shape[1]
        outputs, further = features[:, :own], features[:, own:]
        if further.shape[1]:
            outputs = outputs + self.corrections[f"{view.index}_{view.pass_index}"](further)
        scale, mean = halves(outputs)
        return mean, scale
