"""Reading tables, against pandas.read_csv, which leaves their dates as text.

Times are of the processor, and the least of two runs. Memory is the peak that tracemalloc sees, on
a tenth of the rows.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import xmmda

ROWS = 1_000_000


def stations(rows):
    """A thousand stations, by the hour."""
    rng = np.random.default_rng(0)
    station, hour = np.divmod(np.arange(rows), rows // 1000)
    lat, lon = rng.uniform([35, -10], [70, 30], (1000, 2)).round(4)[station].T
    columns = {"station": np.char.add("S", station.astype(str)), "lat": lat, "lon": lon}
    columns["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, "h")
    columns["t2m (K)"] = np.where(rng.random(rows) < 0.05, np.nan, rng.normal(280, 8, rows).round(2))
    return pd.DataFrame(columns)


def track(rows):
    """Every row has a time and a place of its own."""
    rng = np.random.default_rng(1)
    lat, lon, sst = rng.uniform([-60, -180, 0], [60, 180, 30], (rows, 3)).round(5).T
    return pd.DataFrame(
        {"time": pd.date_range("2024", periods=rows, freq="s"), "lat": lat, "lon": lon, "sst": sst}
    )


def long(rows):
    names = np.resize(["t2m", "d2m", "u10", "v10"], rows)
    return stations(rows).rename(columns={"t2m (K)": "value"}).assign(variable=names, error=0.5)


def in_parts(rows):
    table = stations(rows)
    times = table.pop("time").dt
    return table.assign(year=times.year, month=times.month, day=times.day, hour=times.hour)


def gauges(columns):
    values = np.random.default_rng(2).gamma(0.5, 4, (365, columns)).round(1)
    return pd.DataFrame(values, pd.date_range("2024", periods=365, name="time")).add_prefix("gauge")


def seconds(function, *arguments, **options):
    def once():
        start = time.process_time()
        function(*arguments, **options)
        return time.process_time() - start

    return min(once(), once())


def peak(path):
    tracemalloc.start()
    xmmda.open_observations(path)
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def main():
    german = {"sep": ";", "decimal": ","}
    tables = {
        "stations": (stations, {}, {}),
        "a track": (track, {}, {}),
        "long": (long, {}, {}),
        "dates in parts": (in_parts, {}, {}),
        "decimal commas, day first": (stations, german, {"date_format": "%d.%m.%Y %H:%M"}),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        print(f"| {ROWS:,} rows | xmmda, s | pandas, s | ratio (at most 15) | memory over the file's size |")
        print("|---|---|---|---|---|")
        for name, (make, dialect, dates) in tables.items():
            make(ROWS).to_csv(path, index=False, **dialect, **dates)
            ours = seconds(xmmda.open_observations, path, dayfirst=True if dates else None)
            theirs = seconds(pd.read_csv, path, **dialect)
            make(ROWS // 10).to_csv(path, index=False, **dialect)
            memory = peak(path) / path.stat().st_size
            print(f"| {name} | {ours:.1f} | {theirs:.2f} | {ours / theirs:.1f} | {memory:.1f} |", flush=True)
        print("\n| columns, of 365 rows | s | over a tenth of the columns (at most 12) |\n|---|---|---|")
        earlier = np.nan
        for columns in (100, 1_000, 10_000):
            gauges(columns).to_csv(path)
            ours = seconds(xmmda.open_observations, path)
            print(f"| {columns:,} | {ours:.2f} | {ours / earlier:.1f} |".replace("nan", ""), flush=True)
            earlier = ours
