"""Cuts the coding loop's graph into stages, at each point where the decoder must read symbols."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from lic_zoo._export.onnx_conversion import PassNames

_CPU = ["CPUExecutionProvider"]
_BLOCK = 16  # The channels in one block with AVX-512. Other CPUs use a divisor of it.


def with_blocked_residuals(stage: onnx.ModelProto) -> onnx.ModelProto:
    """Pass each input that is added to a convolution's output through an identity convolution.

    On x86 CPUs, ONNX Runtime convolves in a blocked layout (NCHWc). An addition stays in that
    layout only if both of its inputs come from convolutions. A residual stream that enters a stage
    as an input would therefore be converted before and after every addition.
    """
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


def _options(level: onnxruntime.GraphOptimizationLevel) -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = level
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # Errors are raised as exceptions, so do not log them too.
    return options


def fold_constants(model: onnx.ModelProto) -> bytes:
    """Fold a graph's constants, so that it loads quickly. The result is still standard ONNX."""
    options = _options(onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC)
    data = model.SerializeToString()
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(path := Path(folder, "graph.onnx"))
        try:
            onnxruntime.InferenceSession(data, options, _CPU)
        except Exception as cause:  # ONNX Runtime does not say why a write failed.
            options.optimized_model_filepath = ""
            onnxruntime.InferenceSession(data, options, _CPU)  # Raises if the graph is at fault.
            raise OSError(f"there is no room for the temporary file {path}") from cause
        return path.read_bytes()


class _Graph:
    """An ONNX graph, with its nodes and weights indexed by the names of their outputs."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self.model = model
        self.nodes = list(model.graph.node)
        self.weights = {tensor.name: tensor for tensor in model.graph.initializer}
        self.producers = {name: i for i, node in enumerate(self.nodes) for name in node.output}
        self.constants = {"", *self.weights}
        for node in self.nodes:
            if self.constants.issuperset(_inputs_of(node)):
                self.constants.update(node.output)

    def nodes_for(self, outputs: Sequence[str], known: set[str]) -> list[onnx.NodeProto]:
        """Return the nodes that compute `outputs` from the `known` values, in execution order."""
        found: set[int] = set()
        wanted = list(outputs)
        while wanted:
            name = wanted.pop()
            index = self.producers.get(name) if name and name not in known else None
            if index is not None and index not in found:
                found.add(index)
                wanted += _inputs_of(self.nodes[index])
        return [self.nodes[index] for index in sorted(found)]

    def subgraph(
        self,
        nodes: Sequence[onnx.NodeProto],
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Sequence[str],
    ) -> onnx.ModelProto:
        """Return a model made of `nodes` and the weights that they read."""
        read = {name for node in nodes for name in _inputs_of(node)}
        weights = [tensor for name, tensor in self.weights.items() if name in read]
        results = [onnx.ValueInfoProto(name=name) for name in outputs]
        graph = helper.make_graph(nodes, "stage", inputs, results, weights)
        standard = [helper.make_opsetid("", max(o.version for o in self.model.opset_import))]
        return helper.make_model(graph, opset_imports=standard, ir_version=self.model.ir_version)


def _inputs_of(node: onnx.NodeProto) -> list[str]:
    """Return the values that a node reads, including those that its subgraphs capture."""
    names = list(node.input)
    for graph in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
        own = {name for inner in graph.node for name in inner.output}
        own |= {value.name for value in (*graph.input, *graph.initializer)}
        names += [name for inner in graph.node for name in _inputs_of(inner) if name not in own]
    return names


def _value_info(name: str, examples: Sequence[np.ndarray]) -> onnx.ValueInfoProto:
    """Infer a value's type and shape. An axis is fixed only if all the examples agree on it."""
    axes = zip(*(example.shape for example in examples), strict=True)
    shape = [sides[0] if len(set(sides)) == 1 else None for sides in axes]
    kind = helper.np_dtype_to_tensor_dtype(examples[0].dtype)
    return helper.make_tensor_value_info(name, kind, shape)


def cut_into_stages(
    model: onnx.ModelProto, passes: Sequence[PassNames], sizes: Sequence[tuple[int, int]]
) -> list[bytes]:
    """Return one graph for each pass, which predicts that pass, and a last graph that returns ŷ.

    Each node is placed in the first stage that needs it. Each stage is then run at the given latent
    `sizes`, to find the types and shapes of the values that it passes to later stages.
    """
    graph = _Graph(model)
    targets = [*(list(each.outputs.values()) for each in passes), ["y_hat"]]
    known: set[str] = set()
    stages = []
    for outputs in targets:
        nodes = graph.nodes_for(outputs, known)
        made = {name for node in nodes for name in node.output} - graph.constants
        read = {name for node in nodes for name in _inputs_of(node)} - graph.constants - made
        stages.append((nodes, sorted(read), made))
        known |= made
    passed_on = {name for _, read, _ in stages for name in read}
    runs: list[dict[str, np.ndarray]] = [
        {"size": np.array(size, np.int64), "rate": np.zeros(1, np.float32)} for size in sizes
    ]
    files = []
    for number, ((nodes, inputs, made), own) in enumerate(zip(stages, targets, strict=True)):
        outputs = [*own, *sorted(made & passed_on - set(own))]
        described = [_value_info(name, [values[name] for values in runs]) for name in inputs]
        stage = onnx.load_from_string(fold_constants(graph.subgraph(nodes, described, outputs)))
        files.append(with_blocked_residuals(stage).SerializeToString())
        options = _options(onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL)
        session = onnxruntime.InferenceSession(files[-1], options, _CPU)
        for values in runs:
            results = session.run(outputs, {name: values[name] for name in inputs})
            values.update(zip(outputs, results, strict=True))
            if number < len(passes):
                values[passes[number].symbols] = np.zeros(len(results[0]), np.float32)
    return files
