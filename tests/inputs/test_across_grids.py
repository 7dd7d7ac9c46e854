"""Models on different grids."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import rmse, smooth

import xmmda
from xmmda import Filter


def fine_field(values, *leading):
    rows, columns = values.shape[-2:]
    coords = {
        "lat": (np.arange(rows) + 0.5 - rows / 2) * 180 / rows,
        "lon": (np.arange(columns) + 0.5) * 360 / columns,
    }
    return xr.DataArray(values, coords, (*leading, "lat", "lon"), "t")


def coarsened(field, factor):
    return xmmda.regridder(field, field.coarsen(lat=factor, lon=factor).mean(), method="conservative")(field)


@pytest.mark.parametrize(
    "chosen",
    [Filter(), Filter.paper(radius=2000, solver="dense"), Filter.paper(radius=2000, method="superensemble")],
)
def test_a_coarse_model_corrects_the_large_scales_and_leaves_the_detail(rng, chosen):
    detail = fine_field(np.indices((12, 24)).sum(axis=0) % 2 - 0.5)
    noise = fine_field(smooth(rng, 2, 2, 30, 12, 24), "model", "member")
    noise = noise - noise.mean("member")
    forecast = xmmda.ensembles(
        {"coarse": coarsened(0.3 * noise[0], 2), "fine": (noise[1] + detail + 2).rename("t")}
    )
    mean = chosen.combine(forecast).t.mean("member")
    assert mean.shape == (12, 24)
    assert abs(mean.mean()) < 0.7
    assert_allclose((mean * detail).mean() / (detail**2).mean(), 1, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_split_returns_each_grid_its_variables_and_its_members(rng, lazy):
    fine = fine_field(smooth(rng, 2, 9, 12, 24), "member").expand_dims(time=[0, 1])
    models = {
        "fine": xr.Dataset({"t": fine, "u": -fine}),
        "coarse": coarsened(fine[:, :4] + 1, 2).to_dataset(),
    }
    forecast = xmmda.ensembles({name: data.chunk() if lazy else data for name, data in models.items()})
    analysis = forecast.mmda.assimilate(fine[:, 0, ::3, ::3], obs_error=0.3)
    restart = analysis.mmda.split(forecast)
    for name, data in models.items():
        assert {k: v.sizes for k, v in restart[name].data_vars.items()} == {
            k: v.sizes for k, v in data.items()
        }
    assert_allclose(restart["fine"].t, analysis.t[:, :9])
    assert_allclose(restart["coarse"].t, coarsened(analysis.t[:, 9:], 2), atol=1e-9)


@pytest.fixture(scope="module")
def nested():
    """A coarse global model and a fine regional one, with errors of their own, and the truth."""
    rng = np.random.default_rng(3)
    truth = fine_field(2 * smooth(rng, 5, 40, 48, 96), "time").assign_coords(time=np.arange(40))

    def ensemble(error):
        wrong = truth + error * smooth(rng, 6, 40, 48, 96)
        return (wrong + fine_field(error * smooth(rng, 6, 40, 8, 48, 96), "time", "member")).rename("t")

    models = {"global": coarsened(ensemble(1.0), 2), "regional": ensemble(0.7)[:, 8:40, 24:72]}
    return xmmda.ensembles(models), coarsened(truth, 2)


@pytest.mark.slow
def test_a_regional_model_helps_inside_and_leaves_no_seam(nested):
    forecast, truth = nested
    later, inside = forecast.isel(time=slice(25, None)), {"lat": slice(4, 20), "lon": slice(12, 36)}
    combined = later.mmda.combine(errors=forecast.isel(time=slice(25)).mmda.fit(truth)).t
    assert combined.sizes["lon"] == 48
    scores = xmmda.verify({"combined": combined, "raw": later}, truth.isel(inside))
    assert (scores.rmse.sel(forecast="combined") < scores.rmse.sel(forecast=["global", "regional"])).all()

    regional = later.mmda.weights().t.sel(model="regional").mean("time")[12]
    assert regional[5] == 0 < regional[8] < regional[10] < 0.5 < regional[12]
    error = (combined.mean("member") - truth).isel(lat=inside["lat"])
    jumps = (error.diff("lon") ** 2).mean(["time", "lat"]) ** 0.5
    assert jumps[[11, 35]].mean() < 1.3 * jumps[np.r_[:10, 37:47]].mean()


@pytest.mark.slow
def test_the_reference_can_be_chosen_and_a_fine_model_keeps_its_detail_in_split(nested):
    forecast = nested[0].isel(time=0)
    assert forecast.mmda.combine(reference="regional").sizes["lon"] == 48
    assert forecast.mmda.combine(reference="regional").lon.min() > 90
    own = forecast["regional"].t
    own = own + 5 * (np.indices((32, 48)).sum(axis=0) % 2 - 0.5)[..., None]
    forecast = xmmda.ensembles({"global": forecast["global"].t, "regional": own})
    restart = forecast.mmda.combine().mmda.split(forecast)["regional"].t
    assert rmse(restart.diff("lon"), own.diff("lon")) < 0.5
