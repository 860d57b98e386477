description: A small variable-rate model. Its trained weights ship in the package.
transform: lapped
entropy_model: lite
lmbda: [0.0007, 0.2]
schedule: lite
