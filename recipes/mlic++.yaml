description: MLIC++, 2024 version. Loads its published checkpoint. Tested on synthetic weights only.
extends: mlic+
transform: {narrow_synthesis: false}
entropy_model: mlic++
schedule: mlic++
