description: The transform of lite under a hyperprior alone. Its weights ship as a baseline for grafts.
extends: lite
entropy_model:
  extends: hyperprior-small
  embedding: magnitude # For the contexts that are grafted on.
