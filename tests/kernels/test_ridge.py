import numpy as np
from numpy.testing import assert_allclose

from xmmda.kernels.fitting.ridge import ridge_path, trial

PENALTIES = np.array([0.25, 4, np.inf])


def equations(rng, systems, size):
    rows = rng.normal(size=(systems, 1, 1, 9, size + 1))
    return rows, np.ascontiguousarray((rows.swapaxes(-1, -2) @ rows)[..., :-1, :])


def test_each_penalty_solves_its_own_equations(rng):
    for systems, size in (1, 1), (3, 2), (37, 12):
        sums = equations(rng, systems, size)[1]
        found = ridge_path(sums, PENALTIES)
        for i, penalty in enumerate(PENALTIES[:-1]):
            expected = np.linalg.solve(sums[..., :-1] + penalty * np.eye(size), sums[..., -1:])
            assert_allclose(found[..., i, :], expected[..., 0], atol=1e-10)
        assert not found[..., -1, :].any()


def test_a_trial_gives_the_change_in_squared_error(rng):
    rows, sums = equations(rng, 5, 3)
    start, candidates = rng.normal(size=(5, 1, 1, 3)), rng.normal(size=(5, 1, 1, 2, 3))

    def loss(coefficients):
        return ((rows[..., -1:] - rows[..., :-1] @ coefficients[..., None]) ** 2).sum()

    square, product = trial(sums, start, candidates)[:, 0]
    assert_allclose(square - 2 * product, [loss(start + candidates[..., c, :]) - loss(start) for c in (0, 1)])
