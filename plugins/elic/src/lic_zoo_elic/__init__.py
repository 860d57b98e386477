"""ELIC (He et al., 2022), with the sizes of CompressAI's `Elic2022Official`."""
