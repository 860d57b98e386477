"""Cutting the graph of the coding loop wherever the decoder must read symbols."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import helper

from lic_zoo._export.blocked_layout import with_blocked_residuals
from lic_zoo._export.tracing import PassNames


def _options(level: onnxruntime.GraphOptimizationLevel) -> onnxruntime.SessionOptions:
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = level
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # Every error is raised too.
    return options


def simplified(model: onnx.ModelProto) -> bytes:
    """Fold a graph's constants now, so that loading it is quick. The result is standard ONNX."""
    options = _options(onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC)
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(path := Path(folder, "graph.onnx"))
        onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        return path.read_bytes()


class _Graph:
    """A graph's nodes and weights, indexed by the values that they give."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self.model = model
        self.nodes = list(model.graph.node)
        self.weights = {tensor.name: tensor for tensor in model.graph.initializer}
        self.makers = {name: i for i, node in enumerate(self.nodes) for name in node.output}
        self.constants = {"", *self.weights}
        for node in self.nodes:
            if self.constants.issuperset(_reads(node)):
                self.constants.update(node.output)

    def needed(self, outputs: Sequence[str], known: set[str]) -> list[onnx.NodeProto]:
        """Return the nodes that compute some values from the known ones, in order."""
        found: set[int] = set()
        wanted = list(outputs)
        while wanted:
            name = wanted.pop()
            index = self.makers.get(name) if name and name not in known else None
            if index is not None and index not in found:
                found.add(index)
                wanted += _reads(self.nodes[index])
        return [self.nodes[index] for index in sorted(found)]

    def part(
        self,
        nodes: Sequence[onnx.NodeProto],
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Sequence[str],
    ) -> onnx.ModelProto:
        read = {name for node in nodes for name in _reads(node)}
        weights = [tensor for name, tensor in self.weights.items() if name in read]
        results = [onnx.ValueInfoProto(name=name) for name in outputs]
        graph = helper.make_graph(nodes, "stage", inputs, results, weights)
        standard = [helper.make_opsetid("", max(o.version for o in self.model.opset_import))]
        return helper.make_model(graph, opset_imports=standard, ir_version=self.model.ir_version)


def _reads(node: onnx.NodeProto) -> list[str]:
    """Return the values that a node reads, including those that its subgraphs capture."""
    names = list(node.input)
    for graph in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
        own = {name for inner in graph.node for name in inner.output}
        own |= {value.name for value in (*graph.input, *graph.initializer)}
        names += [name for inner in graph.node for name in _reads(inner) if name not in own]
    return names


def _described(name: str, examples: Sequence[np.ndarray]) -> onnx.ValueInfoProto:
    """Return a value's type and shape. An axis is fixed if it is the same in all the examples."""
    axes = zip(*(example.shape for example in examples), strict=True)
    shape = [sides[0] if len(set(sides)) == 1 else None for sides in axes]
    kind = helper.np_dtype_to_tensor_dtype(examples[0].dtype)
    return helper.make_tensor_value_info(name, kind, shape)


def cut(
    model: onnx.ModelProto, passes: Sequence[PassNames], sizes: Sequence[tuple[int, int]]
) -> list[bytes]:
    """Return a graph that predicts each pass, and a last one that gives ŷ.

    A node goes to the first stage that needs it. Each stage is run at the latent `sizes`, which
    shows the types and shapes of the values that it hands on.
    """
    graph = _Graph(model)
    targets = [*(list(each.outputs.values()) for each in passes), ["y_hat"]]
    known: set[str] = set()
    stages = []
    for outputs in targets:
        nodes = graph.needed(outputs, known)
        made = {name for node in nodes for name in node.output} - graph.constants
        read = {name for node in nodes for name in _reads(node)} - graph.constants - made
        stages.append((nodes, sorted(read), made))
        known |= made
    handed_on = {name for _, read, _ in stages for name in read}
    runs: list[dict[str, np.ndarray]] = [
        {"size": np.array(size, np.int64), "rate": np.zeros(1, np.float32)} for size in sizes
    ]
    files = []
    for number, ((nodes, inputs, made), own) in enumerate(zip(stages, targets, strict=True)):
        outputs = [*own, *sorted(made & handed_on - set(own))]
        described = [_described(name, [values[name] for values in runs]) for name in inputs]
        stage = onnx.load_from_string(simplified(graph.part(nodes, described, outputs)))
        files.append(with_blocked_residuals(stage).SerializeToString())
        options = _options(onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL)
        session = onnxruntime.InferenceSession(files[-1], options, ["CPUExecutionProvider"])
        for values in runs:
            results = session.run(outputs, {name: values[name] for name in inputs})
            values.update(zip(outputs, results, strict=True))
            if number < len(passes):
                values[passes[number].symbols] = np.zeros(len(results[0]), np.float32)
    return files
