description: MLIC++ in its 2024 layout. The published checkpoint loads.
extends: mlic+
transform: {narrow_synthesis: false}
entropy_model: mlic++
