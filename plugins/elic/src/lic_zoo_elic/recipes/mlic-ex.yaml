description: MLIC-EX. ELIC's transform, even slices and one shared attention map.
transform: elic
entropy_model:
  extends: mlic+
  contexts:
    intra: shared_attention
    inter: null
  residual: null
