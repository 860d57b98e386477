description: The transform of lite with a hyperprior and no context model. Trained weights are included, as a baseline for new context models.
extends: lite
entropy_model:
  extends: hyperprior-small
  embedding: magnitude # Used only by context models that are added later.
