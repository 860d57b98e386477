description: A small variable-rate model. Trained weights are included in the package.
transform: {type: lapped, channels: 192, analysis_depth: 5}
entropy_model: lite
lmbda: [0.0007, 0.2]
schedule: lite
