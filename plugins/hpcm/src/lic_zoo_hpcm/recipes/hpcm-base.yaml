description: HPCM-Base. Loads its twelve published checkpoints. Tested on synthetic weights only.
transform: hpcm
entropy_model: hpcm-base
schedule: hpcm
