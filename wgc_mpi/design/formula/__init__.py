"""Formulas, which turn a table's columns into the features of a model's terms.

A *variable* is a column or a function of columns, such as `log(x)` or `C(g)`, and a *term* is a
product of variables. `parsing` reads a formula, `calls` matches its variables with the columns, and
`fixing` settles knots and levels from the training rows. The resulting `Terms` are stored with the
model, and a `TermEncoder` applies them to any rows.
"""
