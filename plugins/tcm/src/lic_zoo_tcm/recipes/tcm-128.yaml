description: TCM Large. Loads its published checkpoint. Tested on synthetic weights only.
extends: tcm-64
transform: {channels: 256}
entropy_model:
  hyperprior: {hidden: 256}
