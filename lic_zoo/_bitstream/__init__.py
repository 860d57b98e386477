"""The bytes of a `.lic` file, from NumPy arrays. Nothing here imports PyTorch."""
