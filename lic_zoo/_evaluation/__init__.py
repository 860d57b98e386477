"""Rate and distortion from real files, BD-rates and plots."""
