"""A container with one network for each pass of each slice."""

from collections.abc import Callable

from torch import Tensor, nn

from lic_zoo.interfaces import Layout, View


class PerPass(nn.ModuleList):
    """Holds a separate network for each pass of each slice.

    `build(index, pass_index)` returns the network for one slice and pass. Calling the container
    with `(view, x)` applies the network for the view's slice and pass to `x`.
    """

    def __init__(self, layout: Layout, build: Callable[[int, int], nn.Module]) -> None:
        super().__init__(
            nn.ModuleList(build(index, pass_index) for pass_index in range(layout.passes))
            for index in range(len(layout.slices))
        )

    def forward(self, view: View, x: Tensor) -> Tensor:
        return self.get_submodule(f"{view.index}.{view.pass_index}")(x)
