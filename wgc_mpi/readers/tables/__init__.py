"""The one path from any table to blocks of rows.

A format gives a `table.Table` of Arrow columns. `roles` finds the target and the features by
`names`, and `guessing` what each holds. `reading` turns the cells into numbers and words, with the
help of `times` and `vectors`.
"""
