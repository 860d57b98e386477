description: CompressAI's Cheng 2020 model. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
transform: {type: residual, latent_channels: 192, activation: leaky_relu}
entropy_model: cheng2020
schedule: compressai
