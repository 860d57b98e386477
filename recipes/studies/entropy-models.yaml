# Compares the small entropy models on the frozen transform of lite. Each variant starts from the
# weights of lite's hyperprior.
base: lite
warm_start: lite
freeze: [transform]
schedule: entropy-models-schedule.yaml
steps: 1500
more_seeds:
  hyperprior-small: [1]
  dcae-small: [1]
variants:
  hyperprior-small: {entropy_model: hyperprior-small}
  mlic-small: {entropy_model: mlic-small}
  mlic+-small: {entropy_model: mlic+-small}
  mlic++-small: {entropy_model: mlic++-small}
  mlicv2-small: {entropy_model: mlicv2-small}
  dcae-small: {entropy_model: dcae-small}
  four-step-small: {entropy_model: four-step-small}
