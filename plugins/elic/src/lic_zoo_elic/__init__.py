"""ELIC (He et al., 2022, arXiv:2203.10886), with the sizes of CompressAI's `Elic2022Official`."""
