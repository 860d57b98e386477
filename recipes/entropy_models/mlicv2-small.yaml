description: MLICv2's context models, reweighting and skipping, in a small version that reads a 32-channel embedding of each slice.
extends: mlic++-small
contexts:
  local: {position: rope, feed_forward: gate, centres: coded}
  intra: {feed_forward: gate}
  inter: {feed_forward: gate}
  guided: hyper_guided
wrapper: reweighting
skip: {type: guided, channels: 8}
