description: Training mlicv2-base on one GPU, from the weights of mlicv2-small.
minutes: 25
optimizer: soap
muon_decay: 0.03
adam:
  entropy_model.head.interpolate: 0.5
  entropy_model.priors: 2
batch_size: 32
warm_factor: 0.7
augment: {rescale: 0.6, recolour: 0.6, upright: 0.3}
noise_draws: 4
if_frozen: entropy
stages:
  - name: joint
    steps: 96
    learning_rate: 1.3e-3
    warmup: 0.02
    decay: 0.7
    freeze: [transform.*.basis]
  - name: symbols
    steps: 3
    learning_rate: 1.2e-4
    warmup: 0.05
    decay: 0.9
    batch_size: 16
    crop: 384
    freeze: [transform.analysis, transform.*.basis, gain]
    objective: symbols
  - name: skip
    steps: 1
    learning_rate: 1e-3
    warmup: 0.05
    decay: 0.5
    objective: skip
