"""Measuring rate and distortion from real files, computing BD-rates, and plotting the results.

Terms used in this package:

- A *setting* is one codec at one quality, and a *row* holds its measurements on one image.
- A *point* holds the means of a setting's rows, and a *curve* is a list of points.
- The *anchor* is the curve that BD-rates are computed against.
"""
