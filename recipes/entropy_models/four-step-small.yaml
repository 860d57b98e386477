description: DCVC's four-step prior, with one network for all passes, in a small version that reads a 32-channel embedding of each slice.
extends: hyperprior-small
slices: [1, 7, 32]
order: four_step
embedding: magnitude
contexts:
  spatial: spatial_prior
parameters: {shared: true}
