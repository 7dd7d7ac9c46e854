"""Small labelled cases, and the equations that results are checked against."""

import numpy as np
import xarray as xr
import xskillscore
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import xmmda


def ring(size):
    return xr.DataArray(np.arange(size), dims="site", attrs={"modulo": size})


def on_ring(values, *leading):
    """Label (*leading, site) values."""
    return xr.DataArray(values, {"site": ring(values.shape[-1])}, (*leading, "site"), "x")


def correlated_models(rng, sites, sizes):
    """One (member, site) array a model, each with its own mean and covariance."""
    return {
        name: rng.normal(size=sites)
        + rng.normal(size=(size, sites)) @ (np.eye(sites) + 0.3 * rng.normal(size=(sites, sites)))
        for name, size in zip("abcd", sizes, strict=False)
    }


def labelled(models):
    return xmmda.ensembles({name: on_ring(values, "member") for name, values in models.items()})


def moments(result):
    values = result.transpose("member", ...).values.reshape(result.sizes["member"], -1)
    return values.mean(axis=0), covariance(values)


def covariance(members):
    return np.atleast_2d(np.cov(members, rowvar=False))


def closed_form(estimates):
    """The paper's equations 3 and 4, from (mean, covariance, G) triples."""
    precision = sum(g.T @ np.linalg.inv(p) @ g for _, p, g in estimates)
    combined = np.linalg.inv(precision)
    return combined @ sum(g.T @ np.linalg.inv(p) @ x for x, p, g in estimates), combined


def estimate(members, operator=None):
    return (
        members.mean(axis=0),
        covariance(members),
        np.eye(members.shape[1]) if operator is None else operator,
    )


def gaspari_cohn(z):
    z = np.abs(np.asarray(z, float))
    safe = np.maximum(z, 1e-9)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * safe)
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def ring_taper(size, radius):
    gaps = np.abs(np.arange(size) - np.arange(size)[:, None])
    return gaspari_cohn(np.minimum(gaps, size - gaps) / radius)


def smooth(rng, width, *shape):
    """Unit-variance periodic noise, smoothed along the last two axes."""
    noise = gaussian_filter(rng.standard_normal(shape), width, axes=(-2, -1), mode="wrap")
    return noise / noise.std()


def history(
    rng, *, times=60, sites=6, errors=(0.5, 1.0, 2.0), biases=(1.0, -2.0, 0.0), members=8, spread=0.5
):
    """Daily forecasts whose models have known biases and errors, and the truth."""
    truth = 10 + 3 * rng.normal(size=(times, sites))
    models = {}
    for name, error, bias in zip("abcd", errors, biases, strict=False):
        centre = truth + bias + error * rng.normal(size=truth.shape)
        models[name] = on_ring(
            centre[:, None] + spread * rng.normal(size=(times, members, sites)), "time", "member"
        )
    dates = xr.date_range("2020-01-01", periods=times)
    return xmmda.ensembles({k: v.assign_coords(time=dates) for k, v in models.items()}), on_ring(
        truth, "time"
    ).assign_coords(time=dates)


def autoregressive(rng, correlation, *shape):
    """Unit-variance noise with this correlation between neighbours along the first axis."""
    noise = rng.normal(size=shape)
    noise[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=0)


def station_forecasts(rng, times, truth, means, spread=0.5):
    """Models of ten members about ``means`` (model, time, station), and the truth as observations."""
    coords = {"time": times, "station": [f"s{i}" for i in range(truth.shape[1])]}
    offsets = rng.normal(size=(*np.shape(means), 10))
    members = np.asarray(means)[..., None] + spread * (offsets - offsets.mean(axis=-1, keepdims=True))
    names = {"model": list("abcd")[: len(members)]}
    return xr.DataArray(members, names | coords, ("model", *coords, "member"), "x"), xr.DataArray(
        truth, coords, name="x"
    )


def seasonal_runs(starts=64):
    """Two variables at two leads, every ten days, with biases by season. The same numbers every time."""
    rng, shape = np.random.default_rng(5), (2, 4, starts, 2, 3)
    init, lead = (
        xr.date_range("2001-01-01", periods=starts, freq="10D"),
        np.array([2, 4], "m8[D]").astype("m8[ns]"),
    )
    truth, season = (
        3 * rng.normal(size=shape[2:]),
        np.cos(2 * np.pi * init.day_of_year.values / 365)[:, None, None],
    )
    members = 1.3 * truth + 2 * season + rng.normal(1, 1, (2, 1, *shape[2:])) + 0.5 * rng.normal(size=shape)
    coords = {"model": ["b", "a"], "init": init, "lead": lead, "site": ring(3)}
    forecast = xr.DataArray(members, coords, ("model", "member", "init", "lead", "site"))
    times = (init.values[:, None] + lead).ravel()
    obs = xr.DataArray(truth.reshape(-1, 3), {"time": times, "site": ring(3)})
    return xr.Dataset({"t": forecast, "u": forecast**2 / 10}), xr.Dataset({"t": obs, "u": obs**2 / 10})


def globe(rng, *, models=2, members=6, step=10, stations=200):
    """Smooth ensembles on a global grid with both poles, and stations anywhere."""
    lat, lon = np.arange(-90, 91.0, step), np.arange(0, 360.0, step)
    values = smooth(rng, 1.5, models, members, len(lat), len(lon)) + smooth(
        rng, 2, models, 1, len(lat), len(lon)
    )
    forecast = xr.DataArray(
        values,
        {"model": list("abcd")[:models], "lat": lat, "lon": lon},
        ("model", "member", "lat", "lon"),
        "t",
    )
    places = {
        "lat": ("station", np.degrees(np.arcsin(rng.uniform(-1, 1, stations)))),
        "lon": ("station", rng.uniform(-180, 180, stations)),
    }
    return forecast, xr.DataArray(rng.normal(size=stations), places, "station", "t", {"standard_error": 0.7})


def rmse(values, truth):
    return float(((values - truth) ** 2).mean() ** 0.5)


def crps(members, truth):
    """Of arrays with members last."""
    ensemble = xr.DataArray(members.reshape(truth.size, -1), dims=("case", "member"))
    return float(xskillscore.crps_ensemble(xr.DataArray(truth.ravel(), dims="case"), ensemble))


def spread_over_error(members, truth):
    return np.sqrt(members.var(axis=-1, ddof=1).mean()) / rmse(members.mean(axis=-1), truth)
