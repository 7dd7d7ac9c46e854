"""Weights, errors and increments, on every shape of state."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda import plots

ROWS, COLUMNS = np.indices((3, 4), dtype=float)
STATES = {
    "rectilinear": {"lat": [42.0, 41.0, 40.0], "lon": [0.0, 1.0, 2.0, 3.0]},
    "curvilinear": {"lat": (("y", "x"), 40 + ROWS + COLUMNS / 5), "lon": (("y", "x"), COLUMNS - ROWS / 5)},
    "stations": {"lat": ("station", [40.0, 43.0, 41.0]), "lon": ("station", [3.0, 1.0, 2.0])},
    "plane": {"y": [0.0, 1.0, 2.0], "x": [0.0, 1.0, 2.0, 3.0]},
    "sites": {"site": np.arange(5)},
    "point": {},
}
MAPS = ["rectilinear", "curvilinear", "stations", "plane"]


def simulate(state, names=("a", "b")):
    rng = np.random.default_rng(0)
    grid = xr.Dataset(coords={"time": xr.date_range("2020", periods=4), **STATES[state]})
    values = rng.normal(size=tuple(grid.sizes.values()))
    obs = xr.DataArray(values, grid.coords, tuple(grid.sizes), "t", {"units": "K", "standard_error": 0.5})
    members = obs.expand_dims(model=list(names), member=6)
    return members.copy(data=members.values + rng.normal(1, 1, members.shape)), obs


def shown(ax):
    return np.sort(np.ravel(ax.collections[0].get_array()))


@pytest.mark.slow
@pytest.mark.parametrize("state", MAPS)
def test_a_map_for_each_model_on_one_scale(state):
    forecast, obs = simulate(state)
    errors = forecast.mmda.fit(obs)
    axes = plots.bias(errors)
    assert [ax.get_title() for ax in axes] == ["a", "b"]
    np.testing.assert_allclose(shown(axes[1]), np.sort(errors["bias"].sel(model="b"), axis=None))
    low, high = axes[0].collections[0].get_clim()
    assert (-high, -low) == axes[1].collections[0].get_clim()
    assert axes[1].collections[0].colorbar.ax.get_ylabel() == "bias [K]"
    assert axes[0].get_xlabel() == ("x" if state == "plane" else "longitude [°E]")
    np.testing.assert_allclose(sum(shown(ax).mean() for ax in plots.weights(forecast.mmda.weights())), 1)


def test_weights_by_scale_are_not_averaged():
    for state, titles in (
        ("plane", ["a, broad", "b, broad", "a, detail", "b, detail"]),
        ("sites", ["broad", "detail"]),
    ):
        weights = simulate(state)[0].mmda.weights(by_scale=True)
        weights.loc[{"spatial_scale": "detail"}] *= 2
        axes = plots.weights(weights)
        assert [ax.get_title() for ax in axes] == titles
        found = shown(axes[-1]) if state == "plane" else np.sort(axes[-1].lines[1].get_ydata())
        np.testing.assert_allclose(found, np.sort(weights[1, 1].mean("time"), axis=None))


def test_values_lie_at_their_own_places_across_the_date_line():
    coords = {"model": ["a"], "lon": [-179.0, -178.0, 179.0], "lat": [1.0, 0.0]}
    weights = xr.DataArray(np.arange(6).reshape(1, 3, 2) / 6, coords)
    ax = plots.weights(weights)
    assert ax.get_xlim() == (178, 182.5)
    np.testing.assert_allclose(ax.collections[0].get_array() * 6, [[5, 1, 3], [4, 0, 2]])


@pytest.mark.slow
def test_lines_along_site_with_names_as_they_are():
    forecast, obs = simulate("sites", [r"$\nothing$", "_b"])
    errors = forecast.mmda.fit(obs)
    ax = plt.subplots()[1]
    assert plots.model_error(errors, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[1].get_ydata(), errors["model_error"].sel(model="_b"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("site", "model error variance [K²]")
    assert [text.get_text().strip() for text in ax.get_legend().texts] == [r"\$\nothing\$", "_b"]
    ax.figure.canvas.draw()


def test_a_state_with_no_dimensions():
    forecast, obs = simulate("point")
    errors = forecast.mmda.fit(obs)
    assert [bar.get_height() for bar in plots.bias(errors).patches] == errors["bias"].values.tolist()
    weights = forecast.mmda.weights(errors=errors)
    np.testing.assert_allclose(plots.weights(weights).lines[0].get_ydata(), weights.sel(model="a"))


def test_the_label_says_what_was_averaged():
    weights = simulate("sites")[0].mmda.weights()
    ax = plots.weights(weights)
    assert ax.get_ylabel() == "weight\nmean over time"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), weights.sel(model="a").mean("time"))


@pytest.mark.slow
def test_errors_of_several_variables_read_from_a_file(tmp_path):
    forecast, obs = simulate("rectilinear")
    errors = xr.Dataset({"t": forecast, "u": -forecast}).mmda.fit(xr.Dataset({"t": obs, "u": -obs}))
    errors.mmda.to_netcdf(tmp_path / "errors.nc")
    stored = xr.load_dataset(tmp_path / "errors.nc")
    axes = plots.bias(stored, variable="u", ax=plt.subplots(1, 2)[1])
    assert axes[0].get_title() == "a"
    np.testing.assert_allclose(shown(axes[0]), np.sort(errors["bias_u"].sel(model="a"), axis=None))
    assert plots.bias(errors.sel(model="b"), variable="t").get_title() == "b"
    with pytest.raises(xmmda.OptionError, match="'t', 'u'"):
        plots.model_error(stored)
    with pytest.raises(xmmda.OptionError, match="needs 2"):
        plots.bias(stored, variable="t", ax=axes[0])
    with pytest.raises(xmmda.InputError, match="no 'bias'"):
        plots.bias(errors.drop_vars(["bias_t", "bias_u"]))


@pytest.mark.parametrize("state", STATES)
def test_increments_with_the_observations_of_their_time(state):
    forecast, obs = simulate(state)
    innovations = forecast.mmda.innovations(obs)
    last = innovations.sizes["observation"] - 1
    innovations["used"][last], innovations["status"][last] = False, "gross_error"
    analysis, combined = forecast.mmda.assimilate(obs).isel(time=-1), forecast.mmda.combine().isel(time=-1)
    ax = plots.increments(analysis, combined, innovations)

    increment = (analysis - combined).mean("member")
    if state in MAPS:
        np.testing.assert_allclose(shown(ax), np.sort(increment, axis=None))
    else:
        np.testing.assert_allclose(
            ax.lines[0].get_ydata() if increment.ndim else ax.patches[0].get_height(), increment
        )
    marks = {line.get_label(): line.get_xydata() for line in ax.lines}
    axes = {"plane": ("x", "y"), "sites": ("site", "departure"), "point": ("departure",)}.get(
        state, ("lon", "lat")
    )
    np.testing.assert_allclose(
        marks["1 rejected"][0, -len(axes) :], [innovations[name][last] for name in axes]
    )
    assert len(marks.get(f"{increment.size - 1} used", [])) == increment.size - 1


def test_increments_need_the_combined_forecast():
    forecast, obs = simulate("sites")
    with pytest.raises(xmmda.InputError, match="combine"):
        plots.increments(forecast.mmda.assimilate(obs), forecast)
