extends: lite
description: A wider lite, whose training is not finished.
transform: {channels: 192, analysis_depth: 5}
entropy_model:
  hyperprior: {features: 192}
  contexts:
    state: {channels: 192}
schedule: schedule.yaml
