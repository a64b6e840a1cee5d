"""Readers turn users' files and arrays into typed columns.

`options` has the flags, `gathering` finds the files, and `opening` hands each to its file in
`formats`. All tables share the one reader in `tables`, which leaves each kind of column to its file
in `kinds`. Every reader has an `extent`, which `splits` cuts into pieces that a rank can read
alone, and parses any such piece into a `blocks.ParsedBlock`.

There are three registries: `known_formats.FORMATS`, `kinds.KINDS` and `side_columns.SIDE_COLUMNS`.

Nothing is imported here, so that a command's `--help` needs no NumPy.
"""
