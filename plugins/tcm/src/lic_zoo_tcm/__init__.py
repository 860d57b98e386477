"""TCM (Liu, Sun and Katto, 2023): <https://arxiv.org/abs/2303.14978>."""
