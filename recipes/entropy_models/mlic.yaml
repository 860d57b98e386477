description: MLIC's context models, at the paper's size.
extends: hyperprior
slices: 6
checkerboard: true
contexts:
  local: stacked_checkerboard
  intra: quadratic_intra
  inter: null # Reserves the position that this context has in the published MLIC++ weights.
  channel: channel
residual: {type: convolutional, hyper: second_half, hidden: null}
