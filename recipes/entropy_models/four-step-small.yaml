description: DCVC's four-step prior, with one network for all passes, reduced to 32-channel embeddings of the slices.
extends: hyperprior-small
slices: [1, 7, 32]
order: four_step
embedding: magnitude
contexts:
  spatial: spatial_prior
parameters: {shared: true}
