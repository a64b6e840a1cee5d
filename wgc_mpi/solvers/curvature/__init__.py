"""Approximations of the Hessian, in a file for each kind. `choice.py` picks one by its cost."""
