"""The tutorial, as a reader would follow it."""

import numpy as np
import pandas as pd
import pytest

from tutorial import ON_A_LAPTOP, SHOWN, follow


@pytest.mark.mpi
def test_it_prints_what_the_page_shows_and_finds_the_invented_effects(tmp_path):
    printed = follow(ON_A_LAPTOP, tmp_path).splitlines()
    assert [line for line in SHOWN if line not in printed and line != "..."] == []

    table = pd.read_csv(tmp_path / "runs/curve/coefficients.csv", index_col="feature")
    invented = {"region=hills": -0.2, "use=leisure": -0.55, "garage=yes": -0.3}
    found = table.loc[list(invented := invented | {"log(car_value)": 0.25})]
    assert (np.abs(found.coef - pd.Series(invented)) < 3 * found.std_error).all()
    assert "Term by term" in (tmp_path / "runs/compared.html").read_text()
    assert pd.read_csv(tmp_path / "runs/expected.csv").prediction.between(0.01, 1).sum() == 5
