description: ELIC with the layer sizes of CompressAI's Elic2022Official, which has no weights.
extends: elic
entropy_model: elic-official
