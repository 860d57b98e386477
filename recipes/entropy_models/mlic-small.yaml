description: MLIC's context models, reduced to 32-channel embeddings of the slices.
extends: hyperprior-small
embedding: magnitude
contexts:
  local: stacked_checkerboard
  intra: quadratic_intra
  inter: null # Reserves this position in the concatenation for mlic+-small and its successors.
  channel: {type: channel, hidden: [64]}
