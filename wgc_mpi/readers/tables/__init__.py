"""The one path from any table to blocks of rows.

A format gives a `table.Table` of Arrow columns. `roles` finds the target and the features by
`names`, and `guessing` the kind of each. `planning` puts these together into the `TableReader` of
`reading`, which has the handlers in `readers.kinds` turn cells into numbers and words.
"""
