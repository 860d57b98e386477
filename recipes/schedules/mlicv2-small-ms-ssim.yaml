description: Fine-tuning mlicv2-small for MS-SSIM on a GPU, which gave the weights ms-ssim.
optimizer: soap
muon_decay: 0.03
adam:
  transform.*.basis: 0.03
  entropy_model.head.interpolate: 0.25
batch_size: 32
augment: {rescale: 0.5, recolour: 0.5, upright: 0.4}
noise_draws: 4
if_frozen: entropy
stages:
  - name: joint
    steps: 1270
    learning_rate: 1e-3
    warmup: 0.03
    decay: 0.7
  - name: symbols
    steps: 60
    learning_rate: 1e-4
    warmup: 0.1
    decay: 0.8
    batch_size: 12
    crop: 384
    freeze: [transform.analysis, gain]
    objective: symbols
  - name: skip
    steps: 120
    learning_rate: 1e-3
    warmup: 0.1
    decay: 0.5
    batch_size: 16
    objective: skip
