"""Twin experiments on smooth fields: errors at different scales, a repeated model, a nested model."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xmmda

FITTED, SCORED, MEMBERS = 200, 100, 20


def _smooth(rng, width, *shape):
    noise = gaussian_filter(rng.standard_normal(shape), width, axes=(-2, -1), mode="wrap")
    return noise / noise.std()


def _case(widths, sizes=None, shape=(32, 32), times=FITTED + SCORED):
    """Calibrated ensembles whose errors are white noise smoothed over ``widths`` cells, and the truth."""
    rng = np.random.default_rng(0)
    truth = 3 * _smooth(rng, 4, times, *shape)
    members = [
        truth[:, None]
        + size * (_smooth(rng, width, times, 1, *shape) + _smooth(rng, width, times, MEMBERS, *shape))
        for width, size in zip(widths, sizes or [1] * len(widths), strict=True)
    ]
    coords = {"time": np.arange(times)} | {
        dim: (dim, np.arange(n), {"modulo": n}) for dim, n in zip("yx", shape, strict=True)
    }
    forecast = xr.DataArray(
        members, {"model": list("abc")[: len(widths)], **coords}, ("model", "time", "member", "y", "x"), "t"
    )
    return forecast, xr.DataArray(truth, coords, ("time", "y", "x"), "t")


def _rmse(mean, truth):
    return float(((mean - truth) ** 2).mean() ** 0.5)


def _scales():
    for title, widths in {"errors at different scales": (0.6, 3), "the same smooth errors": (3, 3)}.items():
        forecast, truth = _case(widths)
        later = forecast[:, FITTED:]
        results = {
            "fitted": later.mmda.combine(errors=forecast[:, :FITTED].mmda.fit(truth)),
            "not fitted": later.mmda.combine(),
            "the paper's weights, local": xmmda.Filter.paper().combine(later),
        }
        plain = _rmse(later.mean(["model", "member"]), truth)
        shares = ", ".join(
            f"{name} {_rmse(each.mean('member'), truth) / plain:.3f}" for name, each in results.items()
        )
        print(f"{title}, RMSE over the plain mean's: {shares}")
    for name, chosen in {
        "default": xmmda.Filter(solver="local"),
        "paper": xmmda.Filter.paper(solver="local"),
    }.items():
        moved = chosen.combine(later + xr.DataArray([0, 1], dims="model")) - chosen.combine(later)
        print(f"the second of two identical models gets {float(moved.mean()):.1%} of the weight ({name})")


def _repeated():
    forecast, truth = _case((2, 2, 2), (0.8, 1.0, 1.3), (16, 16))

    def scores(data):
        combined = data[:, FITTED:].mmda.combine(errors=data[:, :FITTED].mmda.fit(truth))
        return xmmda.verify(combined, truth).squeeze()

    once = scores(forecast)
    for name in forecast.model.values:
        change = (
            scores(xr.concat([forecast, forecast.sel(model=[name]).assign_coords(model=["copy"])], "model"))
            / once
            - 1
        )
        print(
            f"giving {name} twice moves the RMSE by {float(change.rmse):+.2%} "
            f"and the spread by {float(change.spread):+.2%}"
        )


def _nested():
    forecast, truth = _case((6, 6), (1.0, 0.7), (64, 128), times=120)
    grid = {"lat": ("y", (np.arange(64) - 31.5) * 180 / 64), "lon": ("x", (np.arange(128) + 0.5) * 360 / 128)}
    forecast, truth = (
        each.assign_coords(grid).swap_dims(y="lat", x="lon").drop_vars(["y", "x"])
        for each in (forecast, truth)
    )
    coarsen = xmmda.regridder(truth, truth.coarsen(lat=2, lon=2).mean(), method="conservative")
    models = xmmda.ensembles(
        {
            "global": coarsen(forecast[0].drop_vars("model")),
            "regional": forecast[1, ..., 8:56, 32:96].drop_vars("model"),
        }
    )
    truth, later = coarsen(truth), models.isel(time=slice(40, None))
    for title, errors in {"fitted": models.isel(time=slice(40)).mmda.fit(truth), "not fitted": None}.items():
        combined = later.mmda.combine(errors=errors).t
        scores = xmmda.verify({"combined": combined, "raw": later}, truth[:, 4:28, 16:48]).rmse.round(3)
        steps = ((combined.mean("member") - truth)[:, 4:28].diff("lon") ** 2).mean(["time", "lat"]) ** 0.5
        seam = float(steps[[15, 47]].mean() / steps[np.r_[:14, 49:63]].mean())
        print(f"nested, {title}: RMSE in the region {scores.to_series().to_dict()}")
        print(f"  the error's step across its edge is {seam:.2f} times that between cells outside it")


def main():
    _scales()
    _repeated()
    _nested()


if __name__ == "__main__":
    main()
