description: MLIC++ in its 2023 layout. The twelve published checkpoints load.
extends: mlic++
transform: {narrow_synthesis: true}
entropy_model:
  residual: {hidden: null}
