"""The enhancement layer: the error of a decoded image, coded in 8×8 DCT blocks."""
