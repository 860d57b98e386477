description: HPCM's 11 passes over three grids, at the size of Base.
hyperprior: hpcm
prior: hpcm
order: hierarchical
contexts:
  progressive: progressive
parameters: split
distribution: hpcm
