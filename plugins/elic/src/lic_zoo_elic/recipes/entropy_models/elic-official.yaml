description: ELIC's space-channel context, at the sizes of CompressAI's Elic2022Official.
hyperprior: elic
slices: [1, 1, 2, 4, 12]
checkerboard: true
contexts:
  spatial: checkerboard
  channel: elic_channel
parameters: elic
