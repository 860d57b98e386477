description: CompressAI's mean-scale hyperprior. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
extends: bmshj2018-hyperprior
entropy_model:
  hyperprior: {means: true}
