"""pyfixest in the panel race: `FILE OUT`, or `gravity FILE OUT`. It saves estimates and errors."""

import sys

import numpy as np
import pandas as pd
import pyfixest

if __name__ == "__main__":
    *race, path, out = sys.argv[1:]
    if race:
        formula = "trade ~ rta | exp_year + imp_year + pair"
        fit = pyfixest.fepois(formula, pd.read_csv(path), vcov={"CRV1": "pair"})
    else:
        formula = "y ~ x0 + x1 + x2 + x3 + x4 | worker + firm + year"
        fit = pyfixest.feols(formula, pd.read_parquet(path), vcov={"CRV1": "firm"})
    np.save(out, [fit.coef(), fit.se()])
