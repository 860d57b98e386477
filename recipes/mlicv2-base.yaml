description: mlicv2-small with a deeper transform, for training on a GPU. It has no weights. Warm-start it from mlicv2-small.
extends: mlicv2-small
transform:
  analysis_depth: 10
  synthesis_depth: 12
  analysis_fine_depth: 12
  fine_depth: 16
schedule: mlicv2-base
