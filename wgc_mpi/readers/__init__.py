"""Readers that turn users' files and arrays into rows of numbers.

`options` has the flags, `gathering` finds the files, and `formats` has a file for each format. All
tables share the one reader in `tables`. A reader cuts a file into parts that parse into a
`blocks.Block`. For training, `tally` sums the blocks up, `describing` makes a schema of that, and
`encoding` then turns any block into rows of that schema. `prediction` reads for a trained model,
and `diagnosis` lists all problems once one has been met.

Nothing is imported here, so that a command's `--help` needs no NumPy.
"""
