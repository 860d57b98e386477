description: MLICv2, from its paper. Token mixing, RoPE, reweighting and guided skipping.
extends: mlic++
transform: token_mixing
entropy_model: mlicv2
schedule: mlicv2
