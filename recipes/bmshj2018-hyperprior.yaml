description: CompressAI's scale hyperprior. Loads its checkpoints by name, such as mse-3. Tested on synthetic weights only.
extends: bmshj2018-factorized
entropy_model: {hyperprior: strided, parameters: scale}
