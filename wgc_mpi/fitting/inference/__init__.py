"""Standard errors of a finished fit, from the information matrix of its coefficients."""
