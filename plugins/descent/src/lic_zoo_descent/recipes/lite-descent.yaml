description: lite with a quick, deterministic latent refiner.
extends: lite
refiners: [descent]
