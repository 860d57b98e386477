description: MLICv2's context models, reweighting and skipping, at the paper's size.
extends: mlic++
contexts:
  local: {position: rope, feed_forward: gate, centres: coded}
  intra: {feed_forward: gate}
  inter: {expansion: 2, feed_forward: gate}
  channel: {hidden: [128, 96]}
  guided: hyper_guided
wrapper: reweighting
skip: guided
