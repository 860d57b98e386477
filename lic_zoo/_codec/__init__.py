"""`encode` and `decode`: images to `.lic` files, size targets and the lossless choice."""
