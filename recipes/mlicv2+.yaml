description: MLICv2 with latent refinement in the encoder. The weights are the same.
extends: mlicv2
refiners:
  - type: sga
    steps: 3000
    learning_rate: 1e-3
    slowdown: 0
    side_factor: 1
    start_temperature: 0.5
    hold: 0.231
    end_temperature: 0.05
    softness: 1
    indecision: 0
  - mixture
  - center_bin
  - zero_mean
