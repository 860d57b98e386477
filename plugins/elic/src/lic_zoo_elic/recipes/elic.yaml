description: ELIC. Uneven slices with a space-channel context.
transform: elic
entropy_model: elic
