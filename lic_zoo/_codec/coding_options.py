"""The options that the commands and the public functions pass down to a `Compressor`."""

from dataclasses import dataclass

from lic_zoo._compression.compressor import Compressor
from lic_zoo._network.network import Network
from lic_zoo._utils.progress import Progress


def _ignore_progress(what: str, done: int, total: int) -> None:
    pass


@dataclass(frozen=True)
class CodingOptions:
    """How to run a model. Each attribute means the same as in `Compressor`."""

    precision: str = "float32"
    tiled: bool = True
    refit: bool = True
    enhance: bool | None = None
    progress: Progress = _ignore_progress

    def compressor(self, network: Network) -> Compressor:
        return Compressor(network, **vars(self))


DEFAULT_OPTIONS = CodingOptions()
