description: Training mlicv2-small from scratch. The first stage uses the faster entropy model of lite.
optimizer: soap
muon_decay: 0.03
adam:
  transform.*.basis: 0.03
  entropy_model.head.interpolate: 0.5
  entropy_model.priors: 2
batch_size: 8
augment: {rescale: 0.35, recolour: 0.5, upright: 0.4}
noise_draws: 4
if_frozen: entropy
if_trained: finetune-slow
stages:
  - name: transform
    steps: 5000
    learning_rate: 1.6e-3
    warmup: 0.0192
    batch_size: 12
    crop: 160
    overrides:
      entropy_model: {extends: lite, slices: [1, 3, 6, 12, 26]}
  - name: entropy
    steps: 1200
    learning_rate: 2.5e-3
    warmup: 0.04
    decay: 0.3
    batch_size: 4
    crop: 256
    freeze: [transform, gain]
  - name: joint
    steps: 50000
    learning_rate: 1.3e-3
    warmup: 0.00204
    decay: 0.64
    crop: 192
    crops: {45000: 256}
  - name: symbols
    steps: 400
    learning_rate: 1.2e-4
    warmup: 0.05
    decay: 0.9
    batch_size: 4
    crop: 384
    freeze: [transform.analysis, gain]
    objective: symbols
  - name: skip
    steps: 300
    learning_rate: 1e-3
    warmup: 0.05
    decay: 0.5
    batch_size: 4
    crop: 256
    objective: skip
