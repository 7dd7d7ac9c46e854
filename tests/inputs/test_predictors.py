"""Predictors arrive in the step as the right numbers, under labels that stay."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import globe, seasonal_runs, station_forecasts

import xmmda
from xmmda.enkf.step import Step
from xmmda.exceptions import InputError, LimitError, OptionError, XmmdaWarning

TIMES = xr.date_range("2020-01-01", periods=6)


@pytest.fixture
def arrived(monkeypatch):
    """Runs a call, and gives the predictors that its steps saw, as (case, place, column) by lead and time."""
    prepare = Step.prepare

    def run(operation, *arguments, **options):
        seen = {}
        settings = []

        def spy(step, *own):
            prior = prepare(step, *own)
            settings.append(step.plan.setting)
            shape = step.plan.space.shape[0], prior.extra.shape[-1]
            assert prior.extra.dtype == np.float64
            for moment, values in zip(prior.moments, prior.extra, strict=True):
                seen.setdefault((moment.lead, moment.time), np.full(shape, -99.0))[step.extent.index] = values
            return prior

        with monkeypatch.context() as patch:
            patch.setattr(Step, "prepare", spy)
            operation(*arguments, **options).compute()
        labels, sources, is_static = zip(*settings[-1].predictors, strict=True)
        coords = {"column": list(labels), "source": ("column", list(sources))}
        coords["is_static"] = "column", list(is_static)
        return xr.DataArray([seen[key] for key in sorted(seen)], coords, ("case", "place", "column"))

    return run


@pytest.fixture
def case(rng):
    truth = rng.normal(size=(len(TIMES), 4))
    forecast, obs = station_forecasts(rng, TIMES, truth, truth + rng.normal(size=(2, *truth.shape)))
    return forecast, obs, obs.copy(data=rng.uniform(size=obs.shape)).rename("tcc")


@pytest.mark.slow
def test_each_kind_of_predictor_gives_its_columns(rng, case, arrived):
    forecast, obs, cloud = case
    members = rng.normal(size=(5, *obs.shape))
    members[0, 0, 0] = members[1:, 1, 1] = np.nan
    extra = xr.Dataset(
        {
            "tcc": cloud.T,
            "t850": (("member", *obs.dims), members),
            "q": (("level", "time"), rng.normal(size=(2, len(TIMES)))),
            "cover": ("station", np.array(["forest", None, "town", "forest"], object)),
            "wind": (
                obs.dims,
                360 * cloud.values,
                {"units": "degree", "standard_name": "wind_from_direction"},
            ),
            "slope": ("station", [1, 2, 3, 4], {"units": "degree"}),
            "soil": ("station", [1, 2, 2, 9], {"flag_values": [1, 2], "flag_meanings": "sand clay"}),
            "holiday": ("time", TIMES.day == 1),
        },
        {"level": [850.0, 500.0]},
    )
    spread = np.ma.masked_invalid(members).std(axis=0, ddof=1).filled(np.nan)
    expected = {
        "cover = forest": [1, np.nan, 0, 1],
        "cover = town": [0, np.nan, 1, 0],
        "holiday": (TIMES.day == 1)[:, None],
        "q level=500": extra.q.values[1, :, None],
        "q level=850": extra.q.values[0, :, None],
        "slope": [1, 2, 3, 4],
        "soil = clay": [0, 1, 1, np.nan],
        "soil = sand": [1, 0, 0, np.nan],
        "t850": np.nanmean(members, axis=0),
        "t850: spread": spread,
        "tcc": cloud,
        "wind: cosine": np.cos(2 * np.pi * cloud),
        "wind: sine": np.sin(2 * np.pi * cloud),
    }
    for given in extra, extra.assign(extra.drop_vars("cover").chunk(time=2)):
        found = arrived(forecast.chunk(time=3).mmda.combine, predictors=given)
        assert found.column.values.tolist() == list(expected)
        assert set(found.source[found.is_static].values) == {"cover", "slope", "soil"}
        for label, values in expected.items():
            assert_allclose(found.sel(column=label), np.broadcast_to(values, obs.shape), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("as_tree", [False, True])
def test_named_variables_leave_the_state_and_are_each_model_s_own(case, arrived, as_tree):
    forecast, obs, _ = case
    models = {
        "a": xr.Dataset({"x": forecast[0], "u": forecast[0] ** 2}),
        "b": xr.Dataset({"x": forecast[1], "u": forecast[1] ** 3, "v": -forecast[1]}).isel(member=[0]),
    }
    models = {name: data.drop_vars("model") for name, data in models.items()}
    both = xr.DataTree.from_dict(models) if as_tree else xmmda.ensembles(models)
    found = arrived(both.mmda.fit, obs, predictors=["v", "u"])
    assert found.column.values.tolist() == ["u of a", "u of a: spread", "u of b", "v of b"]
    assert_allclose(found[..., 1], models["a"].u.std("member", ddof=1))
    assert_allclose(found[..., 3], models["b"].v.squeeze())
    assert list(both.mmda.backtest(obs, predictors=["v", "u"])) == ["x"]


def test_times_and_stations_meet_by_label(case, arrived):
    forecast, obs, cloud = case
    given = cloud.isel(time=[4, 0, 1, 5], station=[3, 0, 1]).rename(time="valid_time", station="site")
    found = arrived(forecast.mmda.assimilate, obs, obs_error=1, predictors=given)
    assert_array_equal(found[..., 0], cloud.isel(time=[0, 1, 4, 5], station=[0, 1, 3]).reindex_like(cloud))


def test_a_lone_station_takes_its_own_by_name_and_else_all(case, arrived):
    forecast, _, cloud = case
    assert_array_equal(arrived(forecast.isel(station=1).mmda.combine, predictors=cloud)[:, 0], cloud[:, [1]])
    assert_array_equal(
        arrived(forecast.isel(station=1, drop=True).mmda.combine, predictors=cloud)[:, 0], cloud
    )


def test_pandas_types_keep_their_meaning_and_their_gaps(case, arrived):
    forecast, obs, _ = case
    table = {
        "count": pd.array([1, None, 2, 3], "Int64"),
        "depth": np.array([1.5, None, 2, 3], object),
        "zone": pd.Categorical([7, None, 7, 7]),
    }
    extra = xr.Dataset.from_dataframe(pd.DataFrame(table, obs.indexes["station"]))
    found = arrived(forecast.mmda.combine, predictors=extra)
    assert found.column.values.tolist() == ["count", "depth", "zone = 7"]
    assert_array_equal(found[0], [[1, 1.5, 1], [np.nan] * 3, [2, 2, 1], [3, 3, 1]])


def test_hindcasts_meet_by_start_and_lead_or_by_either(rng, arrived):
    forecast, obs = (each["t"] for each in seasonal_runs(5))
    runs = forecast.isel(model=0, member=0, drop=True)
    extra = {
        "both": runs.isel(init=slice(1, None), lead=[1, 0]),
        "start": runs.isel(lead=0, drop=True),
        "valid": obs,
        "step": runs.isel(init=0, drop=True),
    }
    found = arrived(forecast.mmda.combine, predictors=[each.rename(name) for name, each in extra.items()])
    extra["valid"] = obs.sel(time=runs.init + runs.lead)
    for name, values in extra.items():
        expected = values.reindex_like(runs).broadcast_like(runs).transpose("lead", "init", "site")
        assert_array_equal(found.sel(column=name), expected.values.reshape(-1, 3))


@pytest.mark.slow
@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("is_tiled", [False, True])
def test_other_grids_are_regridded_in_tiles_as_whole(rng, arrived, small_tiles, is_lazy, is_tiled):
    days = xr.DataArray([1.0, 2, 3], {"time": TIMES[:3]})
    forecast, obs = ((each * days).rename("t") for each in globe(rng))
    coarse = (globe(rng, step=30)[0].isel(model=0, member=0, drop=True) * days).rename("coarse")
    own = forecast.isel(model=0, member=0, drop=True).rename("own")
    extra = [
        coarse,
        own.isel(lat=slice(None, None, -1)).T,
        own.isel(lon=0, time=0, drop=True).rename("zonal"),
    ]
    if is_lazy:
        forecast = forecast.chunk(time=1)
        extra = [each.chunk(lat=4) for each in extra]
    if is_tiled:
        small_tiles()
    found = arrived(forecast.mmda.backtest, obs, predictors=extra).values.reshape(3, 19, 36, 3)
    around = xr.concat([coarse, coarse.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    assert_allclose(found[..., 0], around.interp_like(own).transpose("time", ...), atol=1e-12)
    assert_array_equal(found[..., 1], own.transpose("time", ...))
    assert_array_equal(found[..., 2], np.broadcast_to(own.values[:, :1, 0], (3, 19, 36)))


@pytest.mark.slow
def test_errors_keep_their_columns_through_a_file(case, arrived, tmp_path):
    forecast, obs, cloud = case
    sky = xr.where(cloud > 0.5, "dull", "fair").rename("sky")
    forecast.mmda.fit(obs, predictors=[cloud, sky]).mmda.to_netcdf(tmp_path / "errors.nc")
    errors = xr.load_dataset(tmp_path / "errors.nc")
    today = xr.Dataset({"sky": ("station", ["fair", "fog", "", "fair"])}, {"station": obs.station})
    with pytest.warns(XmmdaWarning, match="with the predictors 'tcc', which") as caught:
        found = arrived(forecast.isel(time=0).mmda.combine, errors=errors, predictors=today)
    assert len(caught) == 1
    assert found.column.values.tolist() == ["sky = dull", "sky = fair", "sky = fog", "tcc"]
    assert not found.is_static.any()
    assert_array_equal(found[0].T, [[0, 0, np.nan, 0], [1, 0, np.nan, 1], [0, 1, np.nan, 0], [np.nan] * 4])
    with pytest.warns(XmmdaWarning, match="'sky', 'tcc'"):
        assert arrived(forecast.mmda.combine, errors=errors).isnull().all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (
            lambda p: p.assign_coords(time=TIMES + np.timedelta64(1, "h")),
            InputError,
            "no valid time in common",
        ),
        (lambda p: p.assign_coords(station=list("wxyz")), InputError, "no place in common"),
        (lambda p: p.isel(time=[0, 0]), InputError, "several values for one valid time"),
        (lambda p: p.isel(time=[]), InputError, "is empty"),
        (lambda p: [p, p], InputError, "two predictors are called 'tcc'"),
        (lambda p: p.values, OptionError, "cannot be a ndarray"),
        (lambda _: "tcc", OptionError, "no variable 'tcc'"),
        (lambda _: ["x"], OptionError, "no variable is left"),
    ],
)
def test_unusable_predictors_are_refused(case, change, error, message):
    forecast, obs, cloud = case
    with pytest.raises(error, match=message):
        forecast.mmda.fit(obs, predictors=change(cloud))


@pytest.mark.parametrize(
    "chosen",
    [
        xmmda.Filter.paper(),
        xmmda.Filter(method="pooled"),
        xmmda.Filter(weighting="pointwise"),
        xmmda.Filter(model_error="full"),
    ],
)
def test_other_filters_refuse_predictors(case, chosen):
    forecast, obs, cloud = case
    with pytest.raises(OptionError, match="only the default calibration uses predictors"):
        chosen.fit(forecast, obs, predictors=cloud)


def test_too_many_categories_are_refused(case, monkeypatch):
    forecast, obs, cloud = case
    monkeypatch.setattr("xmmda.limits.PREDICTOR_COLUMNS", 10)
    with pytest.raises(LimitError, match="with 'tcc', the number"):
        forecast.mmda.fit(obs, predictors=cloud.astype(str))


@pytest.mark.slow
def test_values_come_in_the_units_that_the_errors_know(case, arrived):
    forecast, obs, cloud = case
    errors = forecast.mmda.fit(obs, predictors=cloud.assign_attrs(units="1"))
    found = arrived(forecast.mmda.combine, errors=errors, predictors=(100 * cloud).assign_attrs(units="%"))
    assert_allclose(found[..., 0], cloud)
    with pytest.raises(InputError, match="the predictor 'tcc' is in 'K'"):
        forecast.mmda.combine(errors=errors, predictors=cloud.assign_attrs(units="K"))


def test_a_named_variable_that_the_errors_know_may_be_absent(case, arrived):
    forecast, obs, _ = case
    errors = xr.Dataset({"x": forecast, "u": -forecast}).mmda.fit(obs, predictors="u")
    with pytest.warns(XmmdaWarning, match="'u', which are not given"):
        assert arrived(forecast.mmda.combine, errors=errors, predictors="u").isnull().all()


def test_a_stamp_is_a_time_only_if_it_is_the_forecast_s(case, arrived):
    forecast, _, cloud = case
    extra = [cloud.isel(time=2), cloud.isel(time=0).rename("height")]
    found = arrived(forecast.isel(time=2).mmda.combine, predictors=extra)
    assert found.is_static.to_series().to_dict() == {"height": True, "tcc": False}
    assert arrived(forecast.mmda.combine, predictors=extra).is_static.all()


@pytest.mark.slow
def test_a_predictor_from_after_the_start_draws_a_warning(case):
    forecast, obs, cloud = case

    def started(data, hours):
        return data.assign_coords(forecast_reference_time=data.time - np.timedelta64(hours, "h"))

    started(forecast, 24).mmda.fit(obs, predictors=started(cloud, 24))
    forecast.mmda.backtest(obs, predictors=started(cloud, 24), delay="24h")
    for own, hours, delay in (started(forecast, 24), 12, None), (forecast, 12, "24h"), (forecast, 0, "24h"):
        with pytest.warns(XmmdaWarning, match="'tcc' come from a later start than 6 of") as caught:
            own.mmda.backtest(obs, predictors=started(cloud, hours), delay=delay)
        assert len(caught) == 1


@pytest.mark.slow
def test_results_cite_their_predictors(case):
    forecast, obs, cloud = case
    extra = cloud.to_dataset().assign_attrs(title="Clouds", license="CC0")
    for result in forecast.mmda.fit(obs, predictors=extra), forecast.mmda.backtest(obs, predictors=extra):
        assert "predictors tcc (title: Clouds; license: CC0)" in result.attrs["source"].splitlines()


@pytest.mark.slow
def test_cross_validation_has_each_year_s_predictors(case, arrived):
    years = xr.date_range("2001", periods=len(TIMES), freq="YS")
    forecast, obs, cloud = (each.assign_coords(time=years) for each in case)
    found = arrived(forecast.mmda.backtest, obs, predictors=cloud, cross_validate="year")
    assert_array_equal(found[..., 0], cloud)


def test_forecasts_beside_a_time_in_a_window_have_their_own_predictors(case, monkeypatch):
    forecast, obs, _ = case
    pairs = []
    prepare = Step.prepare

    def spy(*arguments):
        prior = prepare(*arguments)
        pairs.append((prior.extra.ravel(), prior.raw_means[0].ravel()))
        return prior

    monkeypatch.setattr(Step, "prepare", spy)
    late = obs.assign_coords(time=TIMES + np.timedelta64(3, "h"))
    forecast.mmda.assimilate(late, obs_error=1, window="6h", predictors=forecast[0].mean("member"))
    assert len(pairs) > len(TIMES)
    assert_allclose(*np.swapaxes(pairs, 0, 1))


def test_lazy_predictors_are_read_only_where_a_result_needs_them(case):
    forecast, _, cloud = case
    read = []

    def noted(block):
        read.extend(block[:, 0].tolist())
        return block

    lazy = cloud.chunk(time=1)
    lazy.data = lazy.data.map_blocks(noted, meta=cloud.values[:0, :0])
    result = forecast.chunk(time=1).mmda.combine(predictors=lazy)
    assert not read
    result.isel(time=3).compute()
    assert read == [cloud.values[3, 0]]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["lazy", "tiled", "reordered"])
def test_a_backtest_does_not_depend_on_the_layout(rng, small_tiles, way):
    days = xr.DataArray(rng.uniform(0.7, 1.3, 12), {"time": xr.date_range("2020-01-01", periods=12)})
    forecast = (globe(rng, step=20)[0] * days).rename("t")
    truth = forecast.mean(["model", "member"])
    cloud = truth.copy(data=rng.normal(size=truth.shape))
    extra = xr.Dataset({"cloud": cloud, "height": cloud.isel(time=0, drop=True)})
    obs = truth + 2 * cloud + extra.height
    expected = forecast.mmda.backtest(obs, predictors=extra, solver="local")
    if way == "lazy":
        forecast = forecast.chunk(time=5)
        extra = extra.chunk(time=2, lon=7)
    elif way == "tiled":
        small_tiles()
    else:
        extra = extra[["height", "cloud"]].transpose("time", "lon", "lat").sortby(["time", "lat"], False)
    assert_allclose(forecast.mmda.backtest(obs, predictors=extra, solver="local"), expected, atol=1e-6)
