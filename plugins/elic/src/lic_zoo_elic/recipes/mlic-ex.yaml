description: MLIC-EX, which has ELIC's transform, equal slices and one attention map that all slices share.
transform: elic
entropy_model:
  extends: mlic+
  contexts:
    intra: shared_attention
    inter: null
  residual: null
