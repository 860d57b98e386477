description: HPCM's 11 passes over three grids, at the size of Large.
extends: hpcm-base
contexts:
  progressive: {coarse_depths: [2, 2], fine_depths: [4, 3]}
