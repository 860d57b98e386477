description: MLIC++'s context models, reduced to 32-channel embeddings of the slices.
extends: mlic+-small
contexts:
  intra: linear_intra
  inter: {type: linear_inter, expansion: 2, kernel: 3}
