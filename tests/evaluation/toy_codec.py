"""A codec with CompressAI's two methods and no parameters, which takes milliseconds."""

import zlib

import numpy as np
import torch


class Quantizer:
    def __init__(self, step, padding=0):
        self.step, self.padding = step, padding

    def compress(self, x):
        levels = (x * 255 / self.step).round().byte().numpy()
        return {"strings": [[zlib.compress(levels), bytes(self.padding)]], "shape": levels.shape}

    def decompress(self, strings, shape):
        levels = np.frombuffer(zlib.decompress(strings[0][0]), np.uint8).reshape(shape)
        return {"x_hat": torch.from_numpy(levels * (self.step / 255)).float()}


def quantizers(padding=0):
    return [Quantizer(step, padding) for step in (10, 20, 40)]
