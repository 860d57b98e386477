description: A factorized prior, which is one learned distribution for each channel of y.
parameters: null
