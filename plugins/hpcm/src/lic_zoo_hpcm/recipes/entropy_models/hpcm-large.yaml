description: The entropy model of HPCM-Large, with 11 passes at three resolutions.
extends: hpcm-base
contexts:
  progressive: {coarse_depths: [2, 2], fine_depths: [4, 3]}
