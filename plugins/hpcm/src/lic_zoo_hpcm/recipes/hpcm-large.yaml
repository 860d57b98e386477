description: HPCM-Large. Loads its twelve published checkpoints. Tested on synthetic weights only.
extends: hpcm-base
transform: {depths: [2, 2, 8]}
entropy_model: hpcm-large
