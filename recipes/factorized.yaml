description: A baseline with one learned distribution for each channel of y.
extends: hyperprior
entropy_model: factorized
