description: MLIC++'s context models, at the paper's size.
extends: mlic+
contexts:
  intra: linear_intra
  inter: linear_inter
residual: {hidden: [224, 128]}
