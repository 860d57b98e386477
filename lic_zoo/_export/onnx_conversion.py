"""Converts the coding loop and the synthesis transform to ONNX graphs that accept any image size.

The whole coding loop, `walk`, is traced once, with the symbols of every pass as inputs. Any state
that a component keeps between passes becomes an edge of the graph, so components need no code for
export. `stages.py` then cuts the graph between the passes.

This module uses PyTorch's TorchScript-based exporter. The exporter based on `torch.export` takes
about 25 times as long, and would need the masks and positions as inputs with symbolic sizes.
"""

import io
import traceback
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import onnx
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

import lic_zoo
from lic_zoo._network.elements import gather, scatter
from lic_zoo._network.network import Network
from lic_zoo._network.passes import Prediction
from lic_zoo._network.walk import walk
from lic_zoo.errors import ComponentError

OPSET = 20
_TO_PYTHON = {"__bool__", "__float__", "__int__", "__len__", "item", "numpy", "tolist"}
_OURS, _TORCH = Path(lic_zoo.__file__).parent, Path(torch.__file__).parent


class PassNames(NamedTuple):
    """The names of the graph outputs that predict a pass, and of the input for its symbols."""

    latent: str
    outputs: dict[str, str]
    symbols: str


def _flat_predictions(prediction: Prediction) -> dict[str, Tensor]:
    """Return the parts of a prediction that `PassModel` needs, as flat tensors."""
    if prediction.scale is None:
        numbers = torch.arange(prediction.channels.start, prediction.channels.stop)
        maps = {"channels": numbers.view(1, -1, 1, 1).expand_as(prediction.mean)}
    else:
        maps = {"scale": prediction.scale}
        maps |= {f"extra{number}": values for number, values in enumerate(prediction.extra)}
        if prediction.keep is not None:
            maps["keep"] = prediction.keep
    return {name: gather(values, prediction).flatten() for name, values in maps.items()}


def _unflatten(input: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    """Export as a reshape. After the exporter's own `unflatten`, every size becomes a constant."""
    shape = list(input.shape)
    dim %= len(shape)
    return input.reshape([*shape[:dim], *sizes, *shape[dim + 1 :]])


def _index_copy_(input: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    """Export as ScatterND, which copies whole rows, where ScatterElements copies single values."""
    dim %= input.ndim
    leading = [torch.arange(input.shape[n]).view(-1, *[1] * (dim - n)) for n in range(dim)]
    return input.index_put_((*leading, index), source)


def _float(input: Tensor) -> Tensor:
    """Leave out a cast that changes nothing, because ONNX Runtime may copy the tensor for it."""
    return input if input.dtype == torch.float32 else input.to(torch.float32)


def _split(tensor: Tensor, split_size: Any, dim: int = 0) -> tuple[Tensor, ...]:
    """Export a split with a shorter last part as slices. The exporter assumes equal parts."""
    length = int(tensor.shape[dim])
    if not isinstance(split_size, int) or length % split_size == 0:
        return tuple(tensor.split(split_size, dim))
    before = (slice(None),) * (dim % tensor.ndim)
    edges = [*range(0, length, split_size), None]
    return tuple(tensor[(*before, slice(start, end))] for start, end in pairwise(edges))


_REPLACEMENTS: dict[Any, Any] = {
    Tensor.split: _split,
    torch.split: lambda tensor, split_size_or_sections, dim=0: _split(
        tensor, split_size_or_sections, dim
    ),
    Tensor.float: _float,
    Tensor.unflatten: _unflatten,
    torch.unflatten: _unflatten,
    Tensor.index_copy_: _index_copy_,
}


class _ExportMode(TorchFunctionMode):
    """Applies `_REPLACEMENTS`, and records where a plugin converts a tensor to a Python value."""

    def __init__(self, constant_lines: dict[str, bool]) -> None:
        super().__init__()
        self._constant_lines = constant_lines

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _TO_PYTHON:
            self._note_caller(args[0])
        return _REPLACEMENTS.get(func, func)(*args, **(kwargs or {}))

    def _note_caller(self, value: Tensor) -> None:
        # The test files show whether a frozen integer size matters. They cannot show that a
        # condition or a float is the same for every image. PyTorch's own checks are harmless.
        is_unsafe = value.dtype == torch.bool or value.is_floating_point()
        for frame, line in traceback.walk_stack(None):
            path = Path(frame.f_code.co_filename)
            if path.is_relative_to(_TORCH):
                is_unsafe = False
            elif str(path) != __file__:
                if not path.is_relative_to(_OURS):
                    place = f"{path}:{line}"
                    self._constant_lines[place] = self._constant_lines.get(place) or is_unsafe
                return


class _CodingLoop(nn.Module):
    """The coding loop as a module.

    The inputs are the size of y, the rate setting and the symbols of every pass. The outputs are
    the predictions of every pass, followed by ŷ.
    """

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.entropy_model = network.entropy_model

    def list_passes(self, size: Tensor, rate: Tensor) -> list[tuple[str, dict[str, Tensor]]]:
        """Run the loop with all symbols 0, and return each pass's latent name and predictions."""
        passes = []

        def step(prediction: Prediction) -> Tensor:
            passes.append((prediction.latent, _flat_predictions(prediction)))
            return torch.zeros_like(prediction.mean)

        model = self.entropy_model
        walk(model, step, model.quantizer, (int(size[0]), int(size[1])), rate)
        return passes

    def forward(self, size: Tensor, rate: Tensor, *symbols: Tensor) -> tuple[Tensor, ...]:
        outputs: list[Tensor] = []
        unread = iter(symbols)

        def step(prediction: Prediction) -> Tensor:
            outputs.extend(_flat_predictions(prediction).values())
            return scatter(next(unread)[None], prediction)

        model = self.entropy_model
        # The size must be passed as tensors, or the trace would store it as a constant.
        y_hat = walk(model, step, model.quantizer, (size[0], size[1]), rate)  # type: ignore[arg-type]
        return *outputs, y_hat


class _Synthesis(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, y_hat: Tensor, rate: Tensor) -> Tensor:
        return self.network.synthesize(y_hat, rate)


class Tracer:
    """Traces the graphs of one network. Call its methods inside `coding_mode`.

    Attributes:
        constant_lines: The source lines in plugins at which a tensor was converted to a Python
            value. The graph stores each such value as a constant.
            Each maps to True if the test files cannot show that the constant is harmless.
    """

    def __init__(self, network: Network, size: tuple[int, int]) -> None:
        self._network = network
        self._size = size
        self._rate = torch.zeros(1)
        self.constant_lines: dict[str, bool] = {}

    def loop(self) -> tuple[onnx.ModelProto, list[PassNames]]:
        """Return the graph of the whole coding loop, and the names that belong to each pass."""
        loop = _CodingLoop(self._network)
        inputs = {"size": torch.tensor(self._size), "rate": self._rate}
        passes = []
        for number, (latent, predicted) in enumerate(loop.list_passes(*inputs.values())):
            outputs = {role: f"{role}_{number}" for role in predicted}
            passes.append(PassNames(latent, outputs, f"symbols_{number}"))
            inputs[passes[-1].symbols] = torch.zeros(len(next(iter(predicted.values()))))
        names = [name for each in passes for name in each.outputs.values()]
        free = {each.symbols: {0: f"count_{number}"} for number, each in enumerate(passes)}
        return self._trace("entropy model", loop, inputs, [*names, "y_hat"], free), passes

    def synthesis(self) -> onnx.ModelProto:
        """Return the graph from ŷ and the rate setting to the padded image."""
        y_hat = torch.zeros(1, self._network.transform.latent_channels, *self._size)
        inputs = {"y_hat": y_hat, "rate": self._rate}
        free = {"y_hat": {2: "rows", 3: "columns"}, "x_hat": {2: "height", 3: "width"}}
        return self._trace("transform", _Synthesis(self._network), inputs, ["x_hat"], free)

    def _trace(
        self,
        part: str,
        module: nn.Module,
        inputs: dict[str, Tensor],
        outputs: list[str],
        free: dict[str, dict[int, str]],
    ) -> onnx.ModelProto:
        file = io.BytesIO()
        with warnings.catch_warnings(), _ExportMode(self.constant_lines):
            warnings.simplefilter("ignore")  # The tracer warns about every check of a shape.
            try:
                torch.onnx.export(
                    module.eval(),
                    tuple(inputs.values()),
                    file,  # type: ignore[arg-type]
                    input_names=list(inputs),
                    output_names=outputs,
                    dynamic_axes=free,
                    opset_version=OPSET,
                    dynamo=False,
                    # Keep unsupported operations, so that the error below can name their module.
                    operator_export_type=torch.onnx.OperatorExportTypes.ONNX_FALLTHROUGH,
                )
            except Exception as cause:
                raise ComponentError(f"The {part} cannot be exported: {cause!s:.1500}") from cause
        graph = onnx.load_from_string(file.getvalue())
        for node in graph.graph.node:
            if node.domain not in ("", "ai.onnx"):
                raise ComponentError(
                    f"The {part} cannot be exported: ONNX cannot express '{node.op_type}', as it "
                    f"is used in {node.name}."
                )
        return graph
