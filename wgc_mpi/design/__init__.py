"""The design is the stored map from an input's columns to features. This package makes and uses it.

`selection` says which rows are trained on, and `tally` what the survey counts in them. From those
counts `choosing` makes the design, with the help of `levels`. `encoding` then turns any parsed rows
into features, for training and for `new_rows` alike. `diagnosis` lists all of an input's problems
once one has been met.
"""
