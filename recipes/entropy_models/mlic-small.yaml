description: MLIC's context models, in a small version that reads a 32-channel embedding of each slice.
extends: hyperprior-small
embedding: magnitude
contexts:
  local: stacked_checkerboard
  intra: quadratic_intra
  inter: null # Reserves this position in the concatenation for mlic+-small and its successors.
  channel: {type: channel, hidden: [64]}
