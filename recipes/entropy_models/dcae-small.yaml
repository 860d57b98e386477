description: DCAE's dictionary and a channel-wise context, reduced to 32-channel embeddings of the slices.
extends: hyperprior-small
embedding: magnitude
contexts:
  dictionary: {type: dictionary, channels: 64, depth: 2}
  channel: {type: channel, hidden: [64]}
