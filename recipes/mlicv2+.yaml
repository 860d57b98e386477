description: MLICv2 with latent refinement in the encoder. It uses the same weights as mlicv2.
extends: mlicv2
refiners: [{type: sga, steps: 3000, schedule: paper}]
