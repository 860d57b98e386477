description: MLIC+'s context models, reduced to 32-channel embeddings of the slices.
extends: mlic-small
contexts:
  local: window_attention
  inter: quadratic_inter
