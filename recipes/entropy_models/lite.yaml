description: The entropy model of lite, in which one recurrent state provides both channel-wise and spatial context.
hyperprior: {type: magnitude, features: 192}
slices: [1, 3, 6, 10, 20]
checkerboard: true
contexts:
  state: {type: recurrent, channels: 192}
parameters: linear
distribution: logistic
quantizer: {type: rounding, rate_weight: 0.04}
drift: 5e-5
