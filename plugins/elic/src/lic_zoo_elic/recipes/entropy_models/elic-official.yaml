description: ELIC's space-channel context model, with the layer sizes of CompressAI's Elic2022Official.
hyperprior: elic
slices: [1, 1, 2, 4, 12]
checkerboard: true
contexts:
  spatial: checkerboard
  channel: elic_channel
parameters: elic
