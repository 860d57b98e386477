description: CompressAI's serial autoregressive model. Its weights go by names such as mse-3. Tried on stand-ins.
transform: {type: gdn, channels: 192}
entropy_model: mbt2018
schedule: compressai
