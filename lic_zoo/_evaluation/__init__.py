"""Measuring rate and distortion from real files, and computing BD-rates.

`measuring` turns files into rows, `results` averages the rows into curves and prints them, and
`bd_rates` compares the curves.

- A *setting* is one codec at one quality, and a *row* holds its measurements on one image.
- A *point* holds the means of a setting's rows, and a *curve* is a list of points.
- The *anchor* is the curve that BD-rates are computed against.
"""
