description: ELIC. Loads its six public checkpoints. Tested on synthetic weights only.
transform: elic
entropy_model: elic
schedule: elic
