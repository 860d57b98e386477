"""Recipes, which describe a model's components in YAML: reading, merging and validating them."""
