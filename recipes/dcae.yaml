description: DCAE. Loads its twelve published checkpoints. Tested on synthetic weights only.
transform: window_attention
entropy_model: dcae
schedule: dcae
