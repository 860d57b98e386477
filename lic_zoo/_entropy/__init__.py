"""The entropy model: its walk, priors, hyperpriors and prediction heads."""
