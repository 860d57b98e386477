description: Training only the skip predictor of a trained model, as in MLICv2's last stage.
batch_size: 16
stages:
  - name: skip
    steps: 20000
    learning_rate: 1e-3
    objective: skip
