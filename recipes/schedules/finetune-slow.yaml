description: Fine-tuning mlicv2-small, at a quarter of the learning rate of the schedule finetune.
optimizer: soap
adam:
  transform.*.basis: 0.03
  entropy_model.head.interpolate: 0.25
batch_size: 4
new_factor: 40
noise_draws: 4
augment: {upright: 0.5}
stages:
  - name: joint
    steps: 1700
    learning_rate: 5e-5
    warmup: 0.1
    decay: 0.8
    crop: 192
  - name: symbols
    steps: 200
    learning_rate: 2.5e-5
    warmup: 0.1
    decay: 0.8
    freeze: [transform.analysis, gain]
    objective: symbols
  - name: skip
    steps: 100
    learning_rate: 2.5e-5
    warmup: 0.1
    decay: 0.8
    objective: skip
