"""Readers turn users' files and arrays into typed columns.

`options` has the flags, `gathering` finds the files, and `formats` has a file for each format. All
tables share the one reader in `tables`. Every reader has an `extent`, which `splits` cuts into
pieces that a rank can read alone, and parses any such piece into a `blocks.Block`.

Nothing is imported here, so that a command's `--help` needs no NumPy.
"""
