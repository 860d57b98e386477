description: Minnen's autoregressive context model with a mean-scale hyperprior.
hyperprior: {type: strided, channels: 192, means: true}
order: wavefront
contexts:
  spatial: masked
parameters: {type: pointwise, hidden: [640, 512], activation: leaky_relu, relative: false}
quantizer: {type: rounding, relaxation: noise}
