"""The paper's synthetic regression (section 6.2), whose rows differ widely in leverage."""

import numpy as np

from wgc_mpi.rows import Array


def paper_regression(seed: int = 0) -> tuple[Array, Array]:
    """1000 x 20 whole numbers, 50 rows from each range (-15 i, 15 i), and a noisy linear target."""
    rng = np.random.default_rng(seed)
    groups = [rng.integers(-15 * i, 15 * i, (50, 20), endpoint=True) for i in range(1, 21)]
    features = rng.permutation(np.concatenate(groups)).astype(np.float64)
    return features, features @ rng.standard_normal(20) + rng.standard_normal(len(features))
