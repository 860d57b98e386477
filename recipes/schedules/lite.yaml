description: Training lite from scratch, and the last part of the training of its included weights. It takes 90 minutes on two CPU cores.
optimizer: muon
muon_decay: 0.05
adam:
  transform.*.basis: 0.03
  entropy_model.head.interpolate: 0.5
  entropy_model.priors: 2
batch_size: 8
if_frozen: entropy
if_trained: finetune
stages:
  - name: joint
    steps: 6700
    learning_rate: 1.15e-3
    warmup: 0.005
    decay: 0.99
    crop: 192
    crops: {5000: 256}
  - name: symbols
    steps: 300
    learning_rate: 1.5e-4
    warmup: 0.03
    decay: 0.9
    crop: 256
    freeze: [transform.analysis, gain]
    objective: symbols
  - name: skip  # Only for a model whose skip component has weights.
    steps: 200
    learning_rate: 1e-3
    warmup: 0.05
    decay: 0.5
    objective: skip
