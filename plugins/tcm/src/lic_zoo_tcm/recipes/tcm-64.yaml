description: TCM Small. Loads its six published checkpoints. Tested on synthetic weights only.
transform: tcm
entropy_model: tcm
schedule: tcm
