description: A baseline with a factorized prior, which is one learned distribution for each channel of y.
extends: hyperprior
entropy_model: factorized
