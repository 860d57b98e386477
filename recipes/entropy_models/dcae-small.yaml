description: DCAE's dictionary and a channel-wise context, in a small version that reads a 32-channel embedding of each slice.
extends: hyperprior-small
embedding: magnitude
contexts:
  dictionary: {type: dictionary, channels: 64, depth: 2}
  channel: {type: channel, hidden: [64]}
