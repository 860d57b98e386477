description: TCM's channel-wise entropy model, with five slices and window attention.
hyperprior: tcm
slices: 5
contexts:
  attention: slice_attention
parameters: tcm
residual: tcm
