description: CompressAI's factorized prior. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
transform: gdn
entropy_model: factorized
schedule: compressai
