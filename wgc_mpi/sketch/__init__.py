"""Column moments, leverage scores and block sampling: pure array code."""
