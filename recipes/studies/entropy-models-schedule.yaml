description: The schedule of the study of the small entropy models.
optimizer: soap
muon_decay: 0.03
adam:
  entropy_model.head.interpolate: 0.25
batch_size: 4
warm_factor: 0.1
augment: {rescale: 0.35, recolour: 0.5, upright: 0.4}
stages:
  - name: entropy
    steps: 1500
    learning_rate: 3e-3
    warmup: 0.04
    decay: 0.7
    crop: 256
    objective: symbols
