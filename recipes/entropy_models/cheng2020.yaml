description: Minnen's autoregressive context model with Cheng's deeper hyperprior.
extends: mbt2018
hyperprior: {type: convolutional, activation: leaky_relu}
