"""Readers that turn users' files into rows of numbers.

`options` has the flags, `source` reads for training and `prediction` reads for a trained model.
Each format's reader cuts a file into parts that parse into a `blocks.Block`. For training, `tally`
sums the blocks up into a schema; `encoding` then turns any block into rows of that schema.

Nothing is imported here, so that a command's `--help` needs no NumPy.
"""
