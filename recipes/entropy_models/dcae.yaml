hyperprior: window_attention
slices: 5
contexts:
  dictionary: dictionary
parameters: convolutional
residual: {type: convolutional, contexts: true}
