description: A mean-scale hyperprior with no context model.
hyperprior: convolutional
parameters: {type: pointwise, relative: false}
