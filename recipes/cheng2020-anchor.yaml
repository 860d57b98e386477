description: CompressAI's Cheng 2020. Its weights go by names such as mse-3. Tried on stand-ins.
transform: {type: residual, latent_channels: 192, activation: leaky_relu}
entropy_model: cheng2020
schedule: compressai
