"""Reading and writing weights: our checkpoints, pretrained weights and other projects' files."""
