"""All the coding tables of one model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lic_zoo._bitstream.table import Table
from lic_zoo._bitstream.table_choice import Grid


@dataclass(frozen=True)
class TableSet:
    """The tables of z and then those of y, in the order in which a file numbers them.

    Attributes:
        listed: The tables that refiners see.
        side: How many of them belong to z.
        grids: The grids of the distribution's extra parameters.
        build: Returns tables of y by their numbers, if there are grids. Those tables are too many
            to build at once or to refit, so they are not listed.
    """

    listed: list[Table]
    side: int
    grids: tuple[Grid, ...] = ()
    build: Callable[[Sequence[int]], list[Table]] | None = None

    def get(self, latent: str, numbers: Sequence[int]) -> list[Table]:
        """Return some tables of `y` or `z`. Each latent numbers its tables from 0."""
        if latent == "y" and self.build is not None:
            return self.build(numbers)
        first = self.side if latent == "y" else 0
        return [self.listed[first + number] for number in numbers]
