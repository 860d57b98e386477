description: DCAE's dictionary-based entropy model, at the paper's size.
hyperprior: window_attention
slices: 5
contexts:
  dictionary: dictionary
parameters: {type: convolutional, relative: false}
residual: {type: convolutional, contexts: true}
