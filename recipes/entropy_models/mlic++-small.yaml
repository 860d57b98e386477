description: MLIC++'s context models, in a small version that reads a 32-channel embedding of each slice.
extends: mlic+-small
contexts:
  intra: linear_intra
  inter: {type: linear_inter, expansion: 2, kernel: 3}
