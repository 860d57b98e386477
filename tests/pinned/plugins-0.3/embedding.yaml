description: ''
transform: {type: gdn, channels: 4, latent_channels: 8, picture_channels: 3}
entropy_model:
  hyperprior: {type: strided, channels: 4, means: false}
  prior: factorized
  slices: 2
  checkerboard: true
  order: null
  spread: null
  embedding: {type: magnitude, channels: 3}
  contexts:
    raw: {type: raw}
    embedded: {type: embedded}
  wrapper: null
  parameters:
    type: pointwise
    hidden: [8]
    relative: false
    interpolate: false
    shared: false
    activation: gelu
  residual: null
  skip: null
  skipping: lossy
  distribution: gaussian
  quantizer: {type: rounding, rate_weight: 0.0, relaxation: mixed, sharpness: 4.0}
  drift: 0.0004
  legacy: []
refiners: []
lmbda: 0.01
rate_offset: null
metric: mse
schedule: mlic++
