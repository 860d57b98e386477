"""The differentiable model, and the coding loop in `walk.py`. Start reading there."""
