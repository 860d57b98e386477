description: MLIC+'s context models, at the paper's size.
extends: mlic
slices: 10
contexts:
  local: window_attention
  inter: quadratic_inter
