"""Readers that turn users' files and arrays into rows of numbers.

`options` has the flags, and `formats` a file for each format. A format's reader cuts a file into
parts that parse into a `blocks.Block`. For training, `tally` sums the blocks up into a schema, and
`encoding` then turns any block into rows of that schema. `prediction` reads for a trained model.

Nothing is imported here, so that a command's `--help` needs no NumPy.
"""
