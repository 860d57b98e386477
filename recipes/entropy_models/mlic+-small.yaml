description: MLIC+'s context models, in a small version that reads a 32-channel embedding of each slice.
extends: mlic-small
contexts:
  local: window_attention
  inter: quadratic_inter
