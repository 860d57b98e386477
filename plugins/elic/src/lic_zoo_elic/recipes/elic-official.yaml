description: ELIC with the layer sizes of CompressAI's Elic2022Official, for which no weights are published.
extends: elic
entropy_model: elic-official
