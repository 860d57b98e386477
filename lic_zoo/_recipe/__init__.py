"""Recipes: reading, composing and validating them."""
