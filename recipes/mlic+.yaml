description: MLIC+, from its paper. Adds window attention and an inter-slice global context.
extends: mlic
transform: {latent_channels: 320}
entropy_model: mlic+
