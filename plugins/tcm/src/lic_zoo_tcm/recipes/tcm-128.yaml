description: TCM Large. Made to load its published checkpoint, and tried on a stand-in for it.
extends: tcm-64
transform: {channels: 256}
entropy_model:
  hyperprior: {hidden: 256}
