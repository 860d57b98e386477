description: CompressAI's baselines. CompressAI lowers the learning rate on a plateau, so the steps here are estimates.
batch_size: 16
if_trained: finetune-large
lmbdas:
  mse: [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483, 0.0932, 0.18]
  ms-ssim: [2.4, 4.58, 8.73, 16.64, 31.73, 60.5, 115.37, 220]
stages:
  - name: full
    steps: 4000000
    learning_rate: 1e-4
    drops: {3200000: 5e-5, 3600000: 2.5e-5, 3800000: 1e-5}
  - name: skip  # Only for a model whose skip component has weights.
    steps: 20000
    learning_rate: 1e-3
    objective: skip
