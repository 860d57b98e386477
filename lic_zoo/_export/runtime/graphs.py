"""Runs one ONNX graph."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnxruntime

from lic_zoo.errors import CheckpointError, ComponentError


class Graph:
    """An ONNX Runtime session on the CPU. If `threads` is 0, the session uses every core."""

    def __init__(self, path: Path, threads: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        options.log_severity_level = 4  # Errors are raised as exceptions, so do not log them too.
        # Each graph has its own threads, which would otherwise spin while the next graph runs.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        # A memory pattern would double the memory use from the second image on, and is no faster.
        options.enable_mem_pattern = False
        self._name = path.name
        try:
            self._session = onnxruntime.InferenceSession(
                str(path), options, ["CPUExecutionProvider"]
            )
        except Exception as cause:  # ONNX Runtime's errors have no common base class.
            raise CheckpointError(f"Cannot load {path}: {cause}") from cause
        self.inputs = [value.name for value in self._session.get_inputs()]
        self._outputs = [value.name for value in self._session.get_outputs()]

    def __call__(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Run the graph on its inputs from `values`, and return its outputs by name."""
        try:
            results = self._session.run(None, {name: values[name] for name in self.inputs})
        except Exception as cause:
            raise ComponentError(f"The graph {self._name} failed: {cause}") from cause
        return dict(zip(self._outputs, results, strict=True))
