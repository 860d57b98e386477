description: MLIC++, 2023 version. Loads its twelve published checkpoints. Tested on synthetic weights only.
extends: mlic++
transform: {narrow_synthesis: true}
entropy_model:
  residual: {hidden: null}
