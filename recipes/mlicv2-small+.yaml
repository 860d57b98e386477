description: mlicv2-small with 100 steps of latent refinement in the encoder. It uses the same weights.
extends: mlicv2-small
refiners: [{type: sga, steps: 100}]
