description: ELIC's space-channel context model, with the layer sizes of its public checkpoints.
hyperprior: {type: elic, layout: published}
slices: [1, 1, 2, 4, 12]
order: even_checkerboard
contexts:
  spatial: checkerboard
  channel: {type: elic_channel, reads: first_and_last}
parameters: {type: elic, hidden: [640, 512]}
