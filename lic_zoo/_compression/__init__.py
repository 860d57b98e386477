"""Compression of image tensors to payloads. A payload is a `.lic` file without its container."""
