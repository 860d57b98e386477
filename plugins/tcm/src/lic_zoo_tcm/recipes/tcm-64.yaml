description: TCM Small. Made to load its six published checkpoints, and tried on a stand-in for them.
transform: tcm
entropy_model: tcm
schedule: tcm
