description: DCAE. The twelve published checkpoints load.
transform: window_attention
entropy_model: dcae
schedule: dcae
