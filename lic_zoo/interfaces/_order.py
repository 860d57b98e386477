"""The coding order within a slice."""

from abc import abstractmethod

from torch import Tensor

from lic_zoo.interfaces._component import Component


class Order(Component):
    """Divides the elements of each slice into passes, which are coded one after another.

    All the elements of a pass are coded in parallel, and context models can read the earlier
    passes. A checkerboard is an order with two passes. The constructor receives only the
    component's options.

    A *serial* order is spatially autoregressive, as in `mbt2018`. It has a single pass, which the
    library codes in *wavefronts*, diagonal lines of positions that do not depend on each other. The
    position at row r and column c is coded in the wavefront with the number `slope` · r + c. A
    `SerialContext` can read the earlier wavefronts.

    Attributes:
        passes: The number of passes over each slice, from 1 to 16. Required.
        multiple: The library pads the height and width of y to a multiple of this number.
            Default: `1`.
        slope: A value above 0 makes the order serial. A serial order must have `passes = 1` and no
            channel groups. Default: `0`.
    """

    passes: int
    multiple: int = 1
    slope: int = 0

    @abstractmethod
    def masks(self, height: int, width: int) -> Tensor:
        """Return a boolean CPU tensor of shape (passes, height, width): one mask for each pass.

        Each position must be True in exactly one pass. To code different channels of a position in
        different passes, return (passes, groups, height, width) instead. The library then divides
        each slice into that many *channel groups* of nearly equal size, each with its own masks.
        """
