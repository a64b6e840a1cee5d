"""The peer in the race of formulas: `FILE [PREDICTIONS.npy]`, with glum's own formula interface.

To save predictions, it fits to a tight tolerance. Otherwise it has its default one.
"""

import sys

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor

FORMULA = (
    "ClaimNb ~ C(Area, levels=['C', 'A', 'B', 'D', 'E', 'F']) + AgeBand"
    " + bs(DrivAge, df=5) + np.clip(BonusMalus, 50, 150) + np.log(Density)"
    " + Power + VehBrand * VehGas + Region"
)

if __name__ == "__main__":
    path, *saved = sys.argv[1:]
    table = pd.read_parquet(path)
    # glum's C() takes no computed column, so these two are made beforehand.
    table["AgeBand"] = np.searchsorted([0, 10], table["VehAge"])
    table["Power"] = table["VehPower"].clip(4, 9)
    texts = ["Area", "AgeBand", "Power", "VehBrand", "VehGas", "Region"]
    table = table.astype(dict.fromkeys(texts, "category"))
    offset, tol = np.log(table["Exposure"]), 1e-10 if saved else None
    model = GeneralizedLinearRegressor(
        family="poisson", formula=FORMULA, drop_first=True, gradient_tol=tol
    ).fit(table, offset=offset)
    for out in saved:
        np.save(out, model.predict(table, offset=offset))
