description: A small hyperprior with no context model. The other -small entropy models extend it, and all train in minutes on any transform.
hyperprior: {type: magnitude, features: 192}
slices: [1, 3, 6, 10, 20]
checkerboard: true
spread: measured
parameters: {type: pointwise, hidden: [128], interpolate: true}
distribution: logistic
quantizer: {type: rounding, rate_weight: 0.04}
drift: 1e-4
