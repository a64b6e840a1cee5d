"""Losses, the kernel and the optimizers: pure array code."""
