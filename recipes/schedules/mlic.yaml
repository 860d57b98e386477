description: MLIC and MLIC+. The number of steps and the learning rate decay are those of MLIC++.
batch_size: 8
if_trained: finetune-large
lmbdas:
  mse: [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483]
  ms-ssim: [2.4, 4.58, 8.73, 16.64, 31.73, 60.5]
stages:
  - name: full
    steps: 2000000
    learning_rate: 1e-4
    drops: {1500000: 3e-5, 1800000: 1e-5, 1900000: 3e-6, 1950000: 1e-6}
    crops: {1200000: 512}
  - name: skip  # Only for a model whose skip component has weights.
    steps: 20000
    learning_rate: 1e-3
    objective: skip
