description: MLIC+, implemented from its paper. Adds window attention and an inter-slice global context to MLIC.
extends: mlic
transform: {latent_channels: 320}
entropy_model: mlic+
