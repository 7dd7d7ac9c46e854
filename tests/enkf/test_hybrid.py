"""Analyses with learned errors, against the Kalman filter that knows the true covariance."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xmmda import Filter
from xmmda.enkf.hybrid import Correlation, Values, terms
from xmmda.execution import tiles
from xmmda.grids.correlations import reaches
from xmmda.grids.geometry import Geometry

PAST, LATER, ERROR = 80, 30, 0.3


def distances(side):
    points = np.indices((side, side)).reshape(2, -1).T
    return np.linalg.norm(points - points[:, None], axis=-1)


def dipole(side):
    """The two sides of a ridge err in opposite ways, which no function of distance can say."""
    pattern = np.sign(np.arange(side**2) - side**2 / 2 + 0.5)
    return 0.3 * np.exp(-distances(side) / 1.5) + 0.7 * np.outer(pattern, pattern)


COVARIANCES = {
    "rough": lambda side: np.exp(-distances(side) / 4),
    "two scales": lambda side: (
        0.1 * np.eye(side**2) + np.exp(-(distances(side)[..., None] ** 2) / [4, 60]) @ [0.3, 0.6]
    ),
    "dipole": dipole,
}


class Twin(NamedTuple):
    """Two models whose means have independent errors of one ``covariance``, which their members share."""

    forecast: xr.DataArray
    truth: xr.DataArray
    reports: xr.DataArray
    covariance: np.ndarray
    errors: xr.Dataset

    def analysis(self, **options):
        chosen = Filter(obs_error=ERROR, **options)
        return chosen.assimilate(self.forecast, self.reports, errors=self.errors).transpose(
            "time", "y", "x", ...
        )

    def kalman_filter(self, mean):
        mean, reports = (each.values.reshape(LATER, -1) for each in (mean, self.reports))
        seen, prior = np.isfinite(reports[0]), self.covariance / 2
        gain = np.linalg.solve(prior[np.ix_(seen, seen)] + ERROR**2 * np.eye(seen.sum()), prior[seen])
        return self.truth.copy(data=(mean + (reports - mean)[:, seen] @ gain).reshape(self.truth.shape))

    def rmse(self, mean):
        return float(np.sqrt(((mean - self.truth) ** 2).mean()))


@cache
def twin(kind, members, side=12, share=0.15):
    rng, covariance = np.random.default_rng(members), COVARIANCES[kind](side)
    root = np.linalg.cholesky(covariance)
    coords = {"time": np.arange(PAST + LATER), "y": np.arange(side * 1.0), "x": np.arange(side * 1.0)}

    def noise(**sizes):
        values = rng.normal(size=(*sizes.values(), PAST + LATER, side**2)) @ root.T
        return xr.DataArray(values.reshape(*values.shape[:-1], side, side), coords, (*sizes, *coords), "t")

    truth, spread = 3 * noise(), noise(model=2, member=members)
    forecast = (truth + noise(model=2) + spread - spread.mean("member")).assign_coords(model=["a", "b"])
    reports = (truth + ERROR * rng.normal(size=truth.shape)).where(rng.random((side, side)) < share)
    errors = forecast.isel(time=slice(PAST)).mmda.fit(truth)
    later = (each.isel(time=slice(PAST, None)) for each in (forecast, truth, reports))
    return Twin(*later, covariance, errors)


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 5, 50])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_the_analysis_is_near_the_kalman_filters_and_knows_its_error(kind, members):
    case = twin(kind, members)
    analysis = case.analysis(members=20)
    error = case.rmse(analysis.mean("member"))
    assert error < 1.1 * case.rmse(case.kalman_filter(case.forecast.mean(["model", "member"])))
    assert float(np.sqrt(analysis.var("member", ddof=1).mean())) == pytest.approx(error, rel=0.15)


@pytest.mark.slow
def test_the_solvers_agree_while_one_box_holds_all_observations():
    case = twin("rough", 5)
    assert_allclose(case.analysis(solver="dense"), case.analysis(solver="local"), atol=1e-9)


@pytest.mark.slow
def test_boxes_lose_little_and_do_not_depend_on_tiles(monkeypatch):
    case = twin("two scales", 5, side=28, share=0.6)
    case = case._replace(forecast=case.forecast.isel(time=[0]))
    whole, dense = case.analysis(), case.analysis(solver="dense")
    change = abs(whole - dense).mean("member")
    assert 0 < change.max() < 0.5 * dense.std("member").mean()
    assert case.rmse(whole.mean("member")) < 1.01 * case.rmse(dense.mean("member"))
    monkeypatch.setattr(tiles, "TILE_VALUES", 600)
    assert_allclose(case.analysis(), whole, atol=1e-9)


def test_patterns_carry_an_observation_to_where_the_errors_are_opposite():
    case = twin("dipole", 1)
    forecast = case.forecast.mmda.combine(errors=case.errors).mean("member")
    case = case._replace(reports=(forecast + 2).where((forecast.x == 0) & (forecast.y == 0)))
    increment = (case.analysis().mean("member") - forecast).mean("time")
    assert float(increment[0, 0]) == pytest.approx(2 * 0.5 / (0.5 + ERROR**2), rel=0.1)
    assert increment[-1, -1] < -0.5


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "local"])
def test_a_radius_that_is_given_limits_the_learned_covariance_too(solver):
    case = twin("dipole", 5)
    forecast = case.forecast.mmda.combine(errors=case.errors)
    case = case._replace(reports=case.truth.where((forecast.x == 0) & (forecast.y == 0)))
    moved = abs(case.analysis(radius=2, solver=solver) - forecast).max(["time", "member"]) > 1e-9
    assert (moved == (np.hypot(moved.y, moved.x) < 4)).all()


@pytest.mark.slow
def test_a_variable_without_observations_follows_its_learned_correlation(rng):
    case = twin("rough", 1)
    both = xr.Dataset({"t": case.forecast, "p": 50 * case.truth - 100 * (case.forecast - case.truth)})
    truth = xr.Dataset({"t": case.truth, "p": 50 * case.truth})
    errors = both.isel(time=slice(20)).mmda.fit(truth)
    later = both.isel(time=slice(20, None)).mmda
    before = later.combine(errors=errors).mean("member") - truth
    after = later.assimilate(case.reports, obs_error=ERROR, errors=errors).mean("member") - truth
    gain = after.std() / before.std()
    explained = xr.corr(before.t, before.p) ** 2 * (1 - gain.t**2)
    assert explained > 0.25
    assert float(gain.p) == pytest.approx(float(np.sqrt(1 - explained)), abs=0.05)


@pytest.mark.parametrize("period", [0, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-5)])
def test_the_solvers_covariance_is_the_one_that_is_fitted(rng, period, dtype, tolerance):
    geometry = Geometry(rng.uniform(0, 40, (30, 2)), np.array([period, 0.0]))
    place, layer = np.divmod(np.arange(60), 2)
    values = Values.of(geometry, geometry.points[place], (place, layer), *rng.normal(size=(2, 60, 4)))
    layers, shares = np.array([[1, -0.4], [-0.4, 1]]), rng.random((3, len(reaches(geometry)))) / 20
    correlation = Correlation(shares, layers)
    expected = np.tensordot(shares, terms(values, layers, reaches(geometry)), 2)
    assert_allclose(correlation.between(*[values.as_type(dtype)] * 2), expected, atol=tolerance)
    assert_allclose(correlation.diagonal(values), expected.diagonal())
    assert np.linalg.eigvalsh(expected).min() > 0
