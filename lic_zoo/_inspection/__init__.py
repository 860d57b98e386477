"""Inspecting a model: its intermediate tensors and their plots, its diagram and its MAC counts."""
