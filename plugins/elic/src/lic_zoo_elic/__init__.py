"""ELIC (He et al., 2022): <https://arxiv.org/abs/2203.10886>."""
