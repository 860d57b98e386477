description: The run that made the shipped lite, on one CPU core.
optimizer: muon
adam:
  transform.*.basis: 0.03
  entropy_model.head.interpolate: 0.5
  entropy_model.priors: 2
batch_size: 4
stages:
  - name: joint
    steps: 6500
    learning_rate: 3e-3
    warmup: 0.005
    decay: 0.6
    crop: 160
    crops: {4500: 192}
  # With the analysis frozen, the rest learns from the symbols that files really hold.
  - name: symbols
    steps: 1000
    learning_rate: 4e-4
    warmup: 0.01
    decay: 0.9
    crop: 192
    crops: {700: 256}
    freeze: [transform.analysis, gain]
    objective: symbols
