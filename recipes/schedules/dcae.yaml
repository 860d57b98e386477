description: DCAE. The two learning rates are our estimates.
batch_size: 16
if_trained: finetune-large
lmbdas:
  mse: [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.05]
  ms-ssim: [2.4, 4.58, 8.73, 16.64, 31.73, 60.5]
stages:
  - name: full
    steps: 1875000
    learning_rate: 1e-4
    drops: {1500000: 1e-5}
  - name: skip  # Only for a model whose skip component has weights.
    steps: 20000
    learning_rate: 1e-3
    objective: skip
