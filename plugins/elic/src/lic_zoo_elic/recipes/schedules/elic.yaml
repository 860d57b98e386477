description: The schedule of the public ELIC checkpoints. The values of λ and the last learning-rate drop are inferred.
batch_size: 16
lmbdas:
  mse: [0.0004, 0.0008, 0.0016, 0.0032, 0.015, 0.045]
stages:
  - name: noise
    steps: 1900000
    learning_rate: 1e-4
    overrides: {entropy_model.quantizer.relaxation: noise}
  - name: rounding
    steps: 200000
    learning_rate: 1e-4
    drops: {150000: 1e-5}
