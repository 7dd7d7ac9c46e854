"""Where models differ in their coasts or their grids, members stay within the range of the inputs."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmmda
from xmmda import Filter

FREEZING = -1.8
ROUNDING = 1e-9
METHODS = pytest.mark.parametrize("method", ["pooled", "auto"])


def sea(values, step=1.0):
    axes = ((np.arange(size) + 0.5) * step for size in values.shape[-2:])
    coords = dict(zip(("lat", "lon"), axes, strict=True))
    return xr.DataArray(values, coords, ("member", "lat", "lon"), "sst", {"units": "degC"})


def with_coasts(rng, sizes, points):
    """Models on one grid, each with land of its own, and with members that have dried out here and there."""
    models = {}
    for m, size in enumerate(sizes):
        values = np.maximum(rng.normal(m, 3, (size, points, points)), FREEZING)
        values[:, rng.random((points, points)) < 0.3] = np.nan
        values[rng.random(values.shape) < 0.05] = np.nan
        models[f"model {m}"] = sea(values)
    return xmmda.ensembles(models)


def ice_edge(rng, points, members):
    """A fine model with a warm current along its ice, and a coarse one whose ice reaches further."""
    fine = np.where(np.arange(points) < points / 3 + 1, FREEZING, 6 + rng.random((members, points, points)))
    coarse = np.full((members, points // 3, points // 3), FREEZING)
    coarse[..., -2:] = 4 + rng.random((members, points // 3, 2))
    fine[:, :2, points // 2 :] = np.nan
    coarse[:, -1, :2] = np.nan
    return {"fine": sea(fine, 30 / points), "coarse": sea(coarse, 90 / points)}


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize(("sizes", "points"), [((1, 1, 1, 1), 12), ((2, 7, 1), 12), ((10, 20, 5), 40)])
def test_a_coast_takes_no_member_out_of_range(rng, method, sizes, points):
    models = with_coasts(rng, sizes, points)
    every = ["model", "member"]
    is_coast = (models.count(every) < sum(sizes)) & (models.count(every) > 0)
    result = models.mmda.combine(method=method)
    is_within = (result >= models.min(every) - ROUNDING) & (result <= models.max(every) + ROUNDING)
    assert is_coast.any()
    assert is_within.where(is_coast, True).all()


def test_pooling_keeps_the_real_members_and_their_mean(rng):
    models = with_coasts(rng, (3, 3, 3), 12).where(lambda each: each.notnull().all("member"))
    pooled = models.mmda.combine(method="pooled").transpose("member", ...)
    given = models.transpose("model", "member", ...).values.reshape(pooled.shape)
    assert_allclose(pooled.values[np.isfinite(given)], given[np.isfinite(given)], atol=ROUNDING)
    assert_allclose(pooled.mean("member"), models.mean(["model", "member"]), atol=ROUNDING)


def test_redrawn_pooled_members_stay_in_range_about_the_same_mean(rng):
    models = with_coasts(rng, (4, 4), 12)
    pooled = models.mmda.combine(method="pooled", members=30)
    assert pooled.min() >= FREEZING - ROUNDING
    assert_allclose(pooled.mean("member"), models.mmda.combine(method="pooled").mean("member"), atol=ROUNDING)


def test_dry_members_stay_dry_at_a_coast(rng):
    rain = {name: sea(np.maximum(rng.normal(size=(8, 6, 6)), 0) ** 2) for name in "abc"}
    rain["c"][:, :3] = np.nan
    models = xmmda.ensembles(rain)
    result = models.mmda.combine(bounds=(0, None))
    assert (result.isel(member=slice(8)).drop_vars("member") == 0).where(rain["a"] == 0, True).all()
    assert (result <= models.max(["model", "member"]) + ROUNDING)[:, :3].all()


@pytest.mark.slow
def test_a_learned_error_is_not_cut_down_at_a_coast(rng):
    """Both models share an error of 1, far more than they differ by."""
    truth = sea(rng.normal(size=(80, 6, 6))).rename(member="time").assign_coords(time=np.arange(80))
    wrong = 0.1 * truth + rng.normal(size=truth.shape)
    runs = {name: wrong + 0.05 * rng.normal(size=truth.shape) for name in "abc"}
    runs["c"][:, :3] = np.nan
    models = xmmda.ensembles(runs)
    spread = models.mmda.combine(errors=models.mmda.fit(truth)).std("member", ddof=1)
    assert_allclose(spread[:, :3].mean(), spread[:, 3:].mean(), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "members"), [(12, 1), (120, 5)])
def test_the_references_detail_takes_no_coarse_member_below_freezing(rng, points, members):
    models = xmmda.ensembles(ice_edge(rng, points, members))
    pooled = models.mmda.combine(method="pooled").sst
    assert FREEZING - ROUNDING <= pooled.min() < pooled.max() <= 7
    assert models.mmda.combine().sst.mean("member").min() >= FREEZING - ROUNDING


def test_nor_does_the_default_go_below_it_with_single_runs(rng):
    assert xmmda.ensembles(ice_edge(rng, 12, 1)).mmda.combine().sst.min() >= FREEZING - ROUNDING


def test_a_regional_models_correction_freezes_no_water_beyond_its_edge():
    wide = sea(np.where(np.arange(24) < 12, FREEZING, 6.0) * np.ones((1, 24, 1)))
    regional = xr.full_like(wide[:, 6:18, 12:20], FREEZING)
    assert (
        xmmda.ensembles({"wide": wide, "regional": regional}).mmda.combine().sst.min() >= FREEZING - ROUNDING
    )


@pytest.mark.slow
@METHODS
def test_tiles_give_the_same_members(rng, small_tiles, method):
    models = ice_edge(rng, 60, 3)
    whole = xmmda.ensembles(models).mmda.combine(method=method)
    small_tiles()
    tiled = xmmda.ensembles({name: each.chunk(lat=7) for name, each in models.items()})
    assert_allclose(tiled.mmda.combine(method=method).sst, whole.sst, atol=ROUNDING)


def test_the_papers_filter_stays_linear_in_the_models_means(rng):
    models = {name: each.fillna(0) for name, each in ice_edge(rng, 12, 6).items()}
    models = {name: each + 0.1 * rng.normal(size=each.shape) for name, each in models.items()}

    def mean(shift):
        shifted = xmmda.ensembles(models | {"coarse": models["coarse"] + shift})
        return Filter.paper(solver="local", radius=500).combine(shifted).sst.mean("member")

    assert_allclose(mean(0), (mean(-9) + mean(9)) / 2, atol=1e-6)
