description: Training an entropy model or a graft, with a frozen transform. It takes minutes on a CPU.
optimizer: one_sided_soap
muon_decay: 0.03
adam:
  entropy_model.head.interpolate: 0.25
batch_size: 4
warm_factor: 0.1
graft_factor: 0.3
column_factor: 1.2
augment: {rescale: 0.35, recolour: 0.5, upright: 0.4}
stages:
  - name: entropy
    steps: 1500
    learning_rate: 3e-3
    warmup: 0.04
    decay: 0.7
    crop: 256
    objective: symbols
  - name: skip  # Only for a model whose skip component has weights.
    steps: 75
    learning_rate: 1e-3
    warmup: 0.05
    decay: 0.5
    objective: skip
