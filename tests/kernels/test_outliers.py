import numpy as np
import pytest

from xmmda.kernels.members import Ensemble
from xmmda.kernels.outliers import absurd_values, suspect


@pytest.mark.parametrize("sizes", [[7], [40], [1] * 9, [2, 30], [20, 20, 20]])
def test_the_quick_look_misses_nothing_and_clears_most(rng, sizes):
    members = 280 + rng.normal(size=(4000, sum(sizes)))
    for end in 1, -1:
        rows = rng.choice(2000, 800, replace=False)
        members[rows, rng.integers(sum(sizes), size=800)] += end * 10 ** rng.uniform(1, 5, 800)
    members[:300, 0] = np.nan
    parts = np.split(members, np.cumsum(sizes)[:-1], axis=1)
    looked_at, absurd = (
        suspect(parts, [Ensemble.of(part) for part in parts]),
        absurd_values(members).any(axis=1),
    )
    assert absurd.sum() > 100
    assert looked_at[absurd].all()
    assert looked_at[2000:].mean() < 0.5
