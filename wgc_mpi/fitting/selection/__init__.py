"""Choosing the penalty by cross-validation, and the dispersion by maximum likelihood."""
