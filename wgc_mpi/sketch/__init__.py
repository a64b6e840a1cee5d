"""Leverage scores, block sampling and the preconditioner: pure array code."""
