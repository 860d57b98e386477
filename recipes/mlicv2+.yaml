description: MLICv2 with latent refinement in the encoder. The weights are the same.
extends: mlicv2
refiners: [{type: sga, steps: 3000, schedule: paper}]
