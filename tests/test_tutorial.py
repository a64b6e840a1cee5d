"""The tutorial, as a reader would follow it."""

import numpy as np
import pandas as pd
import pytest

from tutorial import ON_A_LAPTOP, SHOWN, follow


@pytest.mark.mpi
def test_it_prints_what_the_page_shows_and_finds_the_invented_effects(tmp_path):
    printed = follow(ON_A_LAPTOP, tmp_path).splitlines()
    assert [line for line in SHOWN if line not in printed and line != "..."] == []

    table = pd.read_csv(tmp_path / "runs/plain/coefficients.csv", index_col="feature")
    invented = {"region=hills": -0.6, "use=leisure": -0.55, "garage=yes": -0.3, "colour=red": 0}
    invented |= {"driver_age": -0.015, "car_value": 1e-5, "start": 0}
    found = table.loc[list(invented)]
    assert (np.abs(found.coef - pd.Series(invented)) < 3 * found.std_error).all()
    assert "chosen: l1 = 0.00139" in (tmp_path / "runs/lasso.html").read_text()
    assert pd.read_csv(tmp_path / "runs/expected.csv").prediction.between(0.01, 1).sum() == 5
