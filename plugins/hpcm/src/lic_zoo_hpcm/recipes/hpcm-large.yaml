description: HPCM-Large. Made to load its twelve published checkpoints, and tried on a stand-in for them.
extends: hpcm-base
transform: {depths: [2, 2, 8]}
entropy_model: hpcm-large
