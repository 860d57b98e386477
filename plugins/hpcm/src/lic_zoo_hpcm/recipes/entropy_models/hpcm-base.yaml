description: The entropy model of HPCM-Base, with 11 passes at three resolutions.
hyperprior: hpcm
prior: hpcm
order: hierarchical
contexts:
  progressive: progressive
parameters: split
distribution: hpcm
