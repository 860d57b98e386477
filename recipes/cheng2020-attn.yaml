description: CompressAI's Cheng 2020 with attention. Its weights go by names such as mse-3. Tried on stand-ins.
extends: cheng2020-anchor
transform: {attention: true}
