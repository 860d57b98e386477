"""`Model`, and building, loading, saving and warm-starting it."""
