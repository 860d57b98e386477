"""The trainer, with its schedules, data and optimisers."""
