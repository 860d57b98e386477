hyperprior: elic
slices: [1, 1, 2, 4, 12]
checkerboard: true
contexts:
  spatial: checkerboard
  channel: elic_channel
parameters: elic
