description: MLICv2's context models on a lapped transform, small enough to train on two CPU cores. Trained weights are included.
transform:
  type: lapped
  block: token_mixing
  latent_channels: 384
  channels: 192
  analysis_depth: 4
  synthesis_depth: 4
  fine_channels: 64
  fine_depth: 4
  analysis_fine_depth: 3
  shrinkage: true
entropy_model:
  extends: mlicv2-small
  slices: [1, 3, 6, 12, 26]
  parameters: {hidden: [144, 128]}
  skip: {threshold: 0.13}
  skipping: lossless
  quantizer: trellis
lmbda: [0.0007, 0.2]
schedule: mlicv2-small
