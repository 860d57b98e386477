"""HPCM (Li, Zhang, Li and Liu, 2025): <https://arxiv.org/abs/2507.19125>."""
