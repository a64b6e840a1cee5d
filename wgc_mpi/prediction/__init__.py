"""The work of `predict`. `job` runs it, on `files` or on `datasets`.

In an `ordered_pass`, any rank reads a split and has the `predictor` turn it into a part of one of
the `outputs`. Rank 0 appends those parts in the order of the input.
"""
