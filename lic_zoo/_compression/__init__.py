"""Compression of one image tensor to a payload, which is a `.lic` file without its container."""
