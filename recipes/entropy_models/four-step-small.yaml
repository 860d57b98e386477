description: DCVC's four-step prior, whose passes share one network, on slices embedded in 32 channels.
extends: hyperprior-small
slices: [1, 7, 32]
order: four_step
embedding: magnitude
contexts:
  spatial: spatial_prior
parameters: {shared: true}
