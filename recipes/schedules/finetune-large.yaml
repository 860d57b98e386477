description: Fine-tuning a full-size model, at a tenth of the papers' learning rate.
batch_size: 8
new_factor: 10
lmbdas:
  mse: [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483]
  ms-ssim: [2.4, 4.58, 8.73, 16.64, 31.73, 60.5]
stages:
  - name: full
    steps: 100000
    learning_rate: 1e-5
    warmup: 0.02
    decay: 0.5
  - name: skip
    steps: 5000
    learning_rate: 1e-4
    decay: 0.5
    objective: skip
