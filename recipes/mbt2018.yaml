description: CompressAI's autoregressive model. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
transform: {type: gdn, channels: 192}
entropy_model: mbt2018
schedule: compressai
