description: MLICv2's context models, reweighting and skipping, reduced to 32-channel embeddings of the slices.
extends: mlic++-small
contexts:
  local: {position: rope, feed_forward: gate, centres: coded}
  intra: {feed_forward: gate}
  inter: {feed_forward: gate}
  guided: hyper_guided
wrapper: reweighting
skip: {type: guided, channels: 8}
