"""Observations meet model levels where those really are. The formulas are written out as CF gives them."""

import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda import Filter, InputError

PLACES = {
    "lat": ("lat", [50.0, 51, 52], {"units": "degrees_north"}),
    "lon": ("lon", [4.0, 5, 6, 7], {"units": "degrees_east"}),
}
MEMBERS = xr.DataArray(np.linspace(-1, 1, 6), dims="member")
SLOPE = xr.DataArray(np.tile([0.0, 0.2, 0.7, 1], (3, 1)), dims=("lat", "lon"))
K = xr.DataArray(np.linspace(0.02, 0.98, 25), dims="k")
PS, OROG, ETA, DEPTH = 1e5 - 3e4 * SLOPE, 2000 * SLOPE, 0.5 + SLOPE, 60 + 400 * SLOPE
S, C = K - 1, -((1 - K) ** 2)
AT_REST = 10 * S + (DEPTH - 10) * C
STRETCHED = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * (S + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
OCEAN = {"eta": ETA, "depth": DEPTH}
CASES = {
    "atmosphere_sigma_coordinate": ({"sigma": K, "ps": PS, "ptop": 1e3}, 1e3 + K * (PS - 1e3)),
    "atmosphere_hybrid_sigma_pressure_coordinate": (
        {"ap": 1e5 * (K - K**2), "b": K**2, "ps": PS},
        1e5 * (K - K**2) + K**2 * PS,
    ),
    "atmosphere_hybrid_height_coordinate": (
        {"a": 2e4 * K, "b": (1 - K) ** 2, "orog": OROG},
        2e4 * K + (1 - K) ** 2 * OROG,
    ),
    "ocean_sigma_coordinate": ({"sigma": S, **OCEAN}, ETA + S * (DEPTH + ETA)),
    "ocean_s_coordinate": (
        {"s": S, "a": 5.0, "b": 0.4, "depth_c": 10.0, **OCEAN},
        ETA * (1 + S) + 10 * S + (DEPTH - 10) * STRETCHED,
    ),
    "ocean_s_coordinate_g1": (
        {"s": S, "C": C, "depth_c": 10.0, **OCEAN},
        AT_REST + ETA * (1 + AT_REST / DEPTH),
    ),
    "ocean_s_coordinate_g2": (
        {"s": S, "C": C, "depth_c": 10.0, **OCEAN},
        ETA + (ETA + DEPTH) * (10 * S + DEPTH * C) / (10 + DEPTH),
    ),
}
HPA = {"units": "hPa", "standard_name": "air_pressure"}


def model(name):
    """Its field is the logarithm of the pressure, the altitude or the depth."""
    terms, position = CASES[name]
    about = {"standard_name": name, "formula_terms": " ".join(f"{term}: the_{term}" for term in terms)}
    field = ETA - position if "ocean" in name else position if "height" in name else np.log(position)
    variables = {
        f"the_{term}": value + 0 * MEMBERS if term in ("ps", "eta") else value
        for term, value in terms.items()
    }
    return xr.Dataset({"x": MEMBERS + field, **variables}, {"k": ("k", K.values, about), **PLACES})


def reports(values, lon=(4.3, 5.5, 6.9), **level):
    ((name, (positions, about)),) = level.items()
    coords = {"lat": ("row", [50.6] * len(lon)), "lon": ("row", list(lon)), name: ("row", positions, about)}
    return xr.DataArray(values, coords, "row", "x", {"standard_error": 0.1})


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("variable", [None, "x"])
def test_a_perfect_model_has_no_departure(tmp_path, name, variable):
    for m in range(6):
        model(name).isel(member=m).to_netcdf(tmp_path / f"member{m}.nc")
    forecast = xmmda.open_ensembles({"model": tmp_path / "member*.nc"}, variable=variable)
    at = np.array([400.0, 500, 650]) if "atmosphere" in name else np.array([10.0, 25, 45])
    if "ocean" in name:
        obs = reports(at, depth=(at, {"units": "m"}))
    elif "height" in name:
        obs = reports(10 * at, altitude=(at / 100, {"units": "km"}))
    else:
        obs = reports(np.log(100 * at), pressure=(at, HPA))
    rows = Filter().innovations(forecast, obs)
    assert rows.used.all()
    np.testing.assert_allclose(rows.departure, 0, atol=1e-6)


def test_the_levels_are_those_of_each_time():
    name = "atmosphere_sigma_coordinate"
    first, times = model(name), xr.date_range("2024-01-01", periods=2)
    later = first.assign(the_ps=0.9 * first.the_ps, x=MEMBERS + np.log(1e3 + K * (0.9 * PS - 1e3)))
    forecast = xr.concat([first, later], "time", data_vars=["x", "the_ps"]).assign_coords(time=times)
    obs = reports(np.log([4e4, 5e4, 6.7e4]), pressure=([400.0, 500, 670], HPA)).expand_dims(time=times)
    rows = Filter().innovations(forecast, obs)
    assert rows.status.values.tolist() == ["used"] * 5 + ["outside"]
    np.testing.assert_allclose(rows.departure[:5], 0, atol=1e-6)


def test_levels_without_their_terms_are_refused():
    with pytest.raises(InputError, match="the_ps"):
        Filter().innovations(
            model("atmosphere_sigma_coordinate").x, reports([1.0] * 3, pressure=([500.0] * 3, HPA))
        )


def test_a_report_without_a_depth_is_of_the_top_of_the_sea():
    forecast = model("ocean_sigma_coordinate")
    obs = reports([0.0], lon=[4], depth=([0.0], {})).drop_vars("depth")
    assert Filter().innovations(forecast, obs).forecast.item() == pytest.approx(0.02 * 60.5)


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_the_vertical_radius_is_in_true_depth(solver):
    """So in a deep column it takes in fewer levels than in a shallow one."""
    forecast = xmmda.ensembles(model("ocean_s_coordinate_g2"), variable="x")
    chosen = Filter(radius={"horizontal": 1e4, "depth": 10}, solver=solver, method="pooled", inflation=1.0)
    analysis = chosen.assimilate(forecast, reports([31.0], lon=[4], depth=([30.0], {"units": "m"})))
    depth = forecast.x.mean(["model", "member"])
    moved = abs(analysis.x.mean("member") - depth) > 1e-9
    assert moved.where(abs(depth - 30) < 15, True).all()
    assert not moved.where(abs(depth - 30) > 24, False).any()


def test_a_model_on_pressure_levels_meets_one_on_hybrid_levels():
    hybrid = model("atmosphere_hybrid_sigma_pressure_coordinate")[["x", "the_ap", "the_b", "the_ps"]]
    levels = xr.DataArray([300.0, 400, 500], dims="level", attrs=HPA)
    plain = (
        (MEMBERS + np.log(100 * levels) + 0 * SLOPE)
        .assign_coords(level=levels, **PLACES)
        .drop_attrs(deep=False)
    )
    forecast = xmmda.ensembles({"hybrid": hybrid, "plain": plain.to_dataset(name="x")}, variable="x")
    combined = Filter(method="pooled", reference="plain").combine(forecast).x
    np.testing.assert_allclose((combined - np.log(100 * levels)).mean("member"), 0, atol=0.01)


@pytest.fixture
def wrf():
    """Air at 250 K over a slope, on a grid turned by 30 degrees, in a wind of (10, 5)."""
    turn = np.radians(30)

    def places(y, x, suffix=""):
        y, x = xr.broadcast(y, x)
        east, north = 0.1 * (x * np.cos(turn) - y * np.sin(turn)), 0.1 * (x * np.sin(turn) + y * np.cos(turn))
        return {f"XLAT{suffix}": north, f"XLONG{suffix}": east}

    x, y = xr.DataArray(np.arange(6.0), dims="west_east"), xr.DataArray(np.arange(5.0), dims="south_north")
    xu, yv = (
        xr.DataArray(np.arange(7) - 0.5, dims="west_east_stag"),
        xr.DataArray(np.arange(6) - 0.5, dims="south_north_stag"),
    )
    eta = xr.DataArray(np.linspace(0, 1, 41), dims="bottom_top_stag")
    z = 300 * x * (1 - eta) + 12e3 * eta + 0 * y
    middle = (
        z.rolling(bottom_top_stag=2)
        .mean()
        .isel(bottom_top_stag=slice(1, None))
        .rename(bottom_top_stag="bottom_top")
    )
    pressure, column = 1e5 * np.exp(-middle / 7300), 0 * middle.isel(west_east=0, south_north=0)
    fields = {
        "T": (250 * (1e5 / pressure) ** (2 / 7) - 300).assign_attrs(
            description="perturbation potential temperature theta-t0", units="K"
        ),
        "U": (column + 0 * y * xu + 10 * np.cos(turn) + 5 * np.sin(turn)).assign_attrs(units="m s-1"),
        "V": (column + 0 * yv * x - 10 * np.sin(turn) + 5 * np.cos(turn)).assign_attrs(units="m s-1"),
        "P": 0.1 * pressure, "PB": 0.9 * pressure, "PH": 0.981 * z, "PHB": 8.829 * z,
    }  # fmt: skip
    data = xr.Dataset({name: (field + MEMBERS).assign_attrs(field.attrs) for name, field in fields.items()})
    return data.assign_coords(places(y, x) | places(y, xu, "_U") | places(yv, x, "_V"))


@pytest.mark.parametrize("is_long", [False, True])
def test_a_sonde_meets_wrf_in_its_own_terms(wrf, is_long):
    values = {"air_temperature": (250, "K"), "eastward_wind": (10, "m s-1"), "northward_wind": (5, "m s-1")}
    names = np.repeat(list(values), 2) if is_long else np.array(["", ""])
    rows = np.ones(len(names))
    obs = xr.Dataset(
        {
            n: (
                "observation",
                np.where(np.isin(names, [n, ""]), v, np.nan),
                {"standard_name": n, "units": u, "standard_error": 1.0},
            )
            for n, (v, u) in values.items()
        },
        {
            "lat": ("observation", 0.3 * rows),
            "lon": ("observation", 0.1 * rows),
            "pressure": ("observation", np.resize([700.0, 400], len(rows)), HPA),
            "set": ("observation", ["sonde"] * len(rows)),
            **({"quantity": ("observation", names)} if is_long else {}),
        },
    )
    found = Filter().innovations(xmmda.ensembles(wrf, variable=["T", "U", "V"]), obs)
    assert sorted(found["variable"].values[found.used.values]) == list("TTUUVV")
    assert found.sizes["observation"] == 6
    np.testing.assert_allclose(found.departure, 0, atol=0.02)


@pytest.mark.slow
def test_wrf_s_geopotential_places_a_report_by_its_altitude(wrf):
    coords = {"lat": ("row", [0.3]), "lon": ("row", [0.1]), "altitude": ("row", [5000.0], {"units": "m"})}
    obs = xr.DataArray([250 * np.exp(5000 / 7300 * 2 / 7) - 300], coords, "row", "T")
    assert abs(Filter().innovations(wrf, obs).departure.item()) < 0.02
