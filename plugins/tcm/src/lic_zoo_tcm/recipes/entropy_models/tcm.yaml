description: TCM's five slices with window attention.
hyperprior: tcm
slices: 5
contexts:
  attention: slice_attention
parameters: tcm
residual: tcm
