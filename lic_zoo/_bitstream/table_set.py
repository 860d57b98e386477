"""All the coding tables of one model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lic_zoo._bitstream.table import Table
from lic_zoo._bitstream.table_choice import Grid


@dataclass(frozen=True)
class TableSet:
    """The tables of z followed by the tables of y, in the order in which a file numbers them.

    Attributes:
        listed: The tables that table refiners can change.
        side: How many of the listed tables belong to the side latent z.
        grids: The grids of the distribution's extra parameters.
        build: If there are grids, a function that returns tables of y by number. There are then too
            many tables of y to build in advance or to refit, so they are not in `listed`.
    """

    listed: list[Table]
    side: int
    grids: tuple[Grid, ...] = ()
    build: Callable[[Sequence[int]], list[Table]] | None = None

    def get(self, latent: str, numbers: Sequence[int]) -> list[Table]:
        """Return tables of `y` or `z` by number. Each latent numbers its tables from 0."""
        if latent == "y" and self.build is not None:
            return self.build(numbers)
        first = self.side if latent == "y" else 0
        return [self.listed[first + number] for number in numbers]
