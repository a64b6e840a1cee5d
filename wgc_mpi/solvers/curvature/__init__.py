"""Approximations of the Hessian, a file for each shape. `choice.py` picks one by its cost."""
