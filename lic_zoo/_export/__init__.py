"""Writing a decoder that needs no PyTorch."""
