hyperprior: convolutional
parameters: pointwise
