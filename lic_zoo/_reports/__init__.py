"""The functions `evaluate`, `report` and `compare`, and the figures and tables that they draw."""
