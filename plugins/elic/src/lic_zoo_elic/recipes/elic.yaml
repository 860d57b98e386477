description: ELIC. Made to load its six public checkpoints, and tried on a stand-in for them.
transform: elic
entropy_model: elic
schedule: elic
