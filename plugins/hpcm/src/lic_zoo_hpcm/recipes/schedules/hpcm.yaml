description: HPCM's schedule, with the learning-rate drops of the authors' script scaled to the paper's 2M steps. The MS-SSIM loss is inferred.
batch_size: 32
lmbdas:
  mse: [0.0018, 0.0035, 0.0067, 0.013, 0.025, 0.0483]
  ms-ssim: [2.4, 4.58, 8.73, 16.64, 31.73, 60.5]
stages:
  - name: full
    steps: 2000000
    learning_rate: 1e-4
    drops: {1833000: 3e-5, 1900000: 1e-5, 1966000: 1e-6}
