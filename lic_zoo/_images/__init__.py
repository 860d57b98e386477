"""Reading and writing images, so that they keep the appearance that they have in a viewer."""
