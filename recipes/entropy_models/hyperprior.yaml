description: A mean and scale hyperprior, with no context.
hyperprior: convolutional
parameters: {type: pointwise, relative: false}
