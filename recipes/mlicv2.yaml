description: MLICv2, implemented from its paper, with token mixing, RoPE, context reweighting and guided skipping.
extends: mlic++
transform: token_mixing
entropy_model: mlicv2
schedule: mlicv2
