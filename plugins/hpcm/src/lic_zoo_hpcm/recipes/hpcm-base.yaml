description: HPCM-Base. Made to load its twelve published checkpoints, and tried on a stand-in for them.
transform: hpcm
entropy_model: hpcm-base
schedule: hpcm
