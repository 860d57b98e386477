description: MLICv2's contexts, reweighting and skipping, on slices embedded in 32 channels.
extends: mlic++-small
contexts:
  local: {position: rope, feed_forward: gate, centres: coded}
  intra: {feed_forward: gate}
  inter: {feed_forward: gate}
  guided: hyper_guided
wrapper: reweighting
skip: {type: guided, channels: 8}
