"""A service's life, day by day: three models with three leads, at stations that come and go."""

from pathlib import Path

import numpy as np
import xarray as xr

DAY = np.timedelta64(1, "D").astype("m8[ns]")
LEADS = np.arange(1, 4) * DAY
BIASES, ERRORS = {"a": 1.5, "b": -1.0, "c": 0.5}, {"a": 0.8, "b": 1.2, "c": 0.6}
COMMAND = ["update", "in/*/*.nc", "--obs", "obs/*.csv", "--errors", "errors.nc", "--members", "12"]


class Service:
    """``forecast`` and ``obs`` hold all that ever arrives, and ``deliveries`` the files of each day.

    A delivery is (hour, path, data). A late model comes in the afternoon, and late observations days later.
    Some observations are there early, as when a past day is run, and must not be used yet.
    ``forecast`` and ``obs`` have none of the faults that ``spoil`` puts into the deliveries.
    """

    def __init__(self, days, seed=0):
        rng, size = np.random.default_rng(seed), 8
        self.starts = np.datetime64("2024-01-01", "ns") + np.arange(days) * DAY
        places = {
            "station": [f"s{i}" for i in range(size)],
            "lat": ("station", rng.uniform(48, 52, size)),
            "lon": ("station", rng.uniform(5, 11, size)),
        }
        times = self.starts[0] + np.arange(days + 3) * DAY
        obs = xr.DataArray(
            280 + 3 * rng.normal(size=(days + 3, size)),
            {"time": times, **places},
            ("time", "station"),
            "t",
            {"units": "K"},
        )
        is_open = np.ones(obs.shape, bool)
        is_open[: days // 3, 7] = is_open[days // 2 :, 0] = is_open[days // 4 : days // 2, 3] = False
        truth = np.stack([obs.values[k : days + k] for k in (1, 2, 3)], axis=1)
        models = []
        for name, bias in BIASES.items():
            error = ERRORS[name] * np.cumsum(rng.normal(size=truth.shape), axis=1)
            centre = truth + bias + rng.normal(0, 0.5, size) + error
            models.append(centre[:, :, None] + 0.5 * rng.normal(size=(days, 3, 4, size)))
        coords = {"model": list(BIASES), "init": self.starts, "lead": LEADS, **places}
        forecast = xr.DataArray(
            models, coords, ("model", "init", "lead", "member", "station"), "t", obs.attrs
        )

        comes = rng.random((3, days)) > 0.08
        comes[2, : days // 3] = comes[:, days // 5] = False
        comes[:2, 0] = True
        reported = rng.random(days + 3) > 0.04
        self.forecast = forecast.where(comes[..., None, None, None] & is_open[:days, None, None])
        self.obs = obs.where(is_open & reported[:, None])
        self.deliveries = [[] for _ in range(days + 10)]
        for day in range(days):
            date, stations = str(self.starts[day])[:10], rng.permutation(np.flatnonzero(is_open[day]))
            for m, name in enumerate(BIASES):
                if comes[m, day]:
                    run = forecast.isel(model=m, drop=True).isel(init=[day], station=stations)
                    self.deliveries[day].append(
                        (15 if rng.random() < 0.06 else 6, f"in/{date}/{name}.nc", run)
                    )
            if reported[day]:
                arrival = day + rng.choice([0, -2, 1, 2, 4], p=[0.82, 0.1, 0.04, 0.02, 0.02])
                self.deliveries[max(arrival, 0)].append(
                    (6, f"obs/{date}.csv", obs.isel(time=[day], station=stations))
                )

    def spoil(self, faults):
        """Put each fault on a day of its own. Returns what the log must say on which days, as patterns."""
        on_time = [
            day
            for day, own in enumerate(self.deliveries[: len(self.starts) - 4])
            if day >= len(self.starts) // 8
            and {self.table(day), self.run(day, "a"), self.run(day, "b")} <= {p for h, p, _ in own if h == 6}
        ]
        days = on_time[:: len(on_time) // len(faults)]
        return [said for day, fault in zip(days, faults, strict=False) for said in fault(self, day)]

    def table(self, day):
        return f"obs/{str(self.starts[day])[:10]}.csv"

    def run(self, day, name):
        return f"in/{str(self.starts[day])[:10]}/{name}.nc"

    def take(self, day, path):
        """A delivery's data, which no longer come."""
        paths = [each for _, each, _ in self.deliveries[day]]
        return self.deliveries[day].pop(paths.index(path))[2]

    def send(self, day, path, data, hour=6):
        self.deliveries[day].append((hour, path, data))

    def deliver(self, folder, day, hour):
        """Write the files of that hour, and say whether there were any."""
        due = [(Path(folder, path), data) for when, path, data in self.deliveries[day] if when == hour]
        for path, data in due:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".csv":
                path.write_text(data if isinstance(data, str) else as_text(data))
            else:
                data.to_netcdf(path)
        return bool(due)


def as_text(obs):
    return obs.to_dataframe("t (K)").to_csv()


def corrected_table(service, day):
    obs = service.take(day, path := service.table(day))
    service.send(day, path, obs + 2)
    service.send(day + 3, path, obs)
    return [(day + 3, f"{path} has changed")]


def unfinished_table(service, day):
    obs = service.take(day, path := service.table(day))
    text = as_text(obs)
    service.send(day, path, text[: text.rindex(",") + 3])
    service.send(day, path, obs, hour=15)
    return [(day, f"{path} is left out for now"), (day, f"{path} came late")]


def corrected_run(service, day):
    run = service.take(day, path := service.run(day, "a"))
    service.send(day, path, run + 1)
    service.send(day + 2, path, run)
    return [(day + 2, f"{path} has changed")]


def late_model(service, day):
    path = service.run(day, "b")
    service.send(day + 2, path, service.take(day, path))
    return [(day, "absent model 'b'"), (day + 2, f"{path} came late")]


def run_sent_twice(service, day):
    run = service.take(day, path := service.run(day, "a"))
    service.send(day, path, run)
    service.send(day, again := path.replace("a.nc", "a_v2.nc"), run)
    return [(day, f"{again} is left out: {path} has the same values")]


def _spoiled_run(change):
    def fault(service, day):
        run = service.take(day, path := service.run(day, "a"))
        service.send(day, path, run.copy(data=change(run.values)))
        return [(day, "warning: .*'a'")]

    return fault


def absurd_report(service, day):
    obs = service.take(day, path := service.table(day)).copy()
    obs[0, 0] *= 10
    service.send(day, path, obs)
    return [(day, "gross error"), (day, f"not learned from: 't' at station={obs.station.values[0]},")]


def _filled_at_one_station(values):
    return np.where(np.arange(values.shape[-1]) == 0, 1e20, values)


# These stay in the files: a fill value everywhere or at one place, zeros, and Celsius labelled as kelvin.
UNMENDED = [
    *map(
        _spoiled_run, [lambda x: 0 * x + 9999, _filled_at_one_station, lambda x: 0 * x, lambda x: x - 273.15]
    ),
    absurd_report,
]
# After these, the files are in the end as they should have been.
MENDED = [corrected_table, unfinished_table, corrected_run, late_model, run_sent_twice]
