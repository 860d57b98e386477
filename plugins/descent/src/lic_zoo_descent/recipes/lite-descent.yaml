description: lite with a fast, deterministic latent refiner.
extends: lite
refiners: [descent]
