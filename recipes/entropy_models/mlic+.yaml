extends: mlic
slices: 10
contexts:
  local: window_attention
  inter: quadratic_inter
