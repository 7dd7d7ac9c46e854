"""What a cycle does with what it has learned, against the equations."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import on_ring

from xmmda import Filter

SITES = 30


def unchanged(state, *_):
    return state


def start(rng, models, members):
    return on_ring(rng.normal(size=(len(models), members, SITES)), "model", "member").assign_coords(
        model=list(models)
    )


def reports(values):
    return on_ring(values, "time").assign_coords(time=np.arange(len(values)) * 1.0)


def test_the_weights_sum_to_one_when_one_model_is_far_better(rng):
    """Of two models, the corrections sum to zero by symmetry, so it takes three to tell."""
    noisy = dict.fromkeys("bc", lambda state, *_: state + 2 * rng.normal(size=SITES))
    models = {"a": unchanged} | noisy
    run = Filter().cycle(models, start(rng, models, 8), reports(np.zeros((6, SITES))), obs_error=0.3)
    assert_allclose(run.history.weight.sum("model"), 1)
    assert run.history.weight[-1].values == pytest.approx([1, 0, 0], abs=0.1)


def test_a_share_of_the_models_disagreement_is_added_to_the_variance(rng):
    """Two models that are 3 to either side of their mean add the share of Σ w² δ² = 2 (3 / 2)²."""
    models, chosen = (
        dict.fromkeys("ab", unchanged),
        Filter(inflation=1.0, bias=None, model_error=None, radius=2),
    )
    first = 0.01 * start(rng, models, 400) + xr.DataArray([3, -3], dims="model")
    obs = reports(np.zeros((1, SITES)))
    errors = chosen.cycle(models, first, obs, obs_error=1.0).errors
    errors["disagreement_share"] = 0.25
    run = chosen.cycle(models, first, obs.assign_coords(time=[1.0]), obs_error=1.0, errors=errors)
    assert_allclose(run.forecast.var("member"), 0.25 * 4.5, rtol=0.15)


def test_the_factor_on_the_observations_error_is_on_its_standard_deviation(rng):
    models, chosen = {"a": unchanged}, Filter(radius=2)
    first, obs = start(rng, models, 8), reports(rng.normal(size=(4, SITES)))
    errors = chosen.cycle(models, first, obs[:3], obs_error=1.0).errors
    analyses = []
    for factor, stated in (3.0, 1.0), (1.0, 3.0):
        given = errors.assign(obs_error_factor=xr.full_like(errors.obs_error_factor, factor))
        analyses.append(chosen.cycle(models, first, obs[3:], obs_error=stated, errors=given).analysis)
    assert_allclose(*analyses)


@pytest.mark.parametrize("drift", [0, 1])
def test_the_relaxation_takes_a_step_of_fisher_scoring(rng, drift):
    """α moves by (A − B) / 2 over its precision: a uniform prior's 12, and B / 2."""
    models, chosen = {"a": unchanged}, Filter(bias=None, model_error=None, radius=2, obs_error_rate=0)
    obs = reports(drift * np.outer([0, 1], rng.choice([-1, 1], SITES)))
    run = chosen.cycle(models, start(rng, models, 6), obs, obs_error=1.0)
    before, after = run.forecast[-1].mean("member"), run.analysis[-1].mean("member")
    found = float(((obs[-1] - after) * (after - before)).sum())
    expected = float(run.analysis[-1].var("member", ddof=1).sum())
    assert float(run.errors.relaxation) == pytest.approx(2 / 5 + (found - expected) / (24 + expected))
