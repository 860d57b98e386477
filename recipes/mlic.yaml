description: MLIC, implemented from its paper, with channel-wise, local and intra-slice global contexts.
transform: {type: residual, latent_channels: 192, narrow_synthesis: true}
entropy_model: mlic
schedule: mlic
