"""Keeps a stage's residual additions in the memory layout of ONNX Runtime's convolutions.

On x86 CPUs, ONNX Runtime convolves in a blocked layout (NCHWc). An addition stays in that layout
only if both of its inputs come from convolutions. A residual stream that enters a stage as an input
would therefore be converted before and after every addition.
"""

import numpy as np
import onnx
from onnx import helper, numpy_helper

_BLOCK = 16  # The channels in one block with AVX-512. Other CPUs use a divisor of it.


def with_blocked_residuals(stage: onnx.ModelProto) -> onnx.ModelProto:
    """Pass each input that is added to a convolution's output through an identity convolution."""
    graph = stage.graph
    convolved = {node.output[0] for node in graph.node if node.op_type == "Conv"}
    additions = [n for n in graph.node if n.op_type == "Add" and convolved.intersection(n.input)]
    for value in graph.input:
        shape = value.type.tensor_type.shape.dim
        channels = shape[1].dim_value if len(shape) == 4 else 0
        readers = [node for node in additions if value.name in node.input]
        if not readers or not channels or channels % _BLOCK:
            continue
        blocked, weight = f"{value.name}/blocked", f"{value.name}/ones"
        ones = np.ones((channels, 1, 1, 1), np.float32)
        graph.initializer.append(numpy_helper.from_array(ones, weight))
        for node in readers:
            node.input[:] = [blocked if name == value.name else name for name in node.input]
        identity = helper.make_node("Conv", [value.name, weight], [blocked], group=channels)
        graph.node.insert(0, identity)
    return stage
