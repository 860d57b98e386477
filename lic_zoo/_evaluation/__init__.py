"""Rate and distortion from real files, BD-rates, and the figures and tables of a paper."""
