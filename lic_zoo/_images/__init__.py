"""Pictures in and out, as a viewer shows them."""
