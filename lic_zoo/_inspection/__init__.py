"""Inspecting a model: its intermediate tensors, its diagram and its MAC counts."""
