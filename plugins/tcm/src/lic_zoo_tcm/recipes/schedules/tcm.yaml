description: TCM's schedule, the 50 epochs of the authors' README. It assumes 300,000 training images, which is unconfirmed.
batch_size: 8
lmbdas:
  mse: [0.0025, 0.0035, 0.0067, 0.013, 0.025, 0.05]
stages:
  - name: full
    steps: 1875000
    learning_rate: 1e-4
    drops: {1687500: 1e-5, 1800000: 1e-6}
