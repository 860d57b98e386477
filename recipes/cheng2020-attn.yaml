description: CompressAI's Cheng 2020 model with attention. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
extends: cheng2020-anchor
transform: {attention: true}
