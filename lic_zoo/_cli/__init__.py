"""The command line. A command imports PyTorch only when it needs it, so that `--help` is fast."""
