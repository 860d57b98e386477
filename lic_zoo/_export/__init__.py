"""Exports a model's decoder as a Python package that runs on ONNX Runtime, without PyTorch."""
