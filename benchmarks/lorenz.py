"""The paper's four imperfect Lorenz-96 models: each extension, the smoother and the local solver."""

import dask
import numpy as np
import pandas as pd

import xmmda
from benchmarks.extensions import VARIANTS
from xmmda.models import Lorenz96, twin_experiment

MODELS = {f"F{forcing}": Lorenz96(forcing) for forcing in (8, 12, 14, 10)}
CYCLES, SCORED, LAG = 3000, 1500, 2


def four_models(cycles):
    truth = Lorenz96(np.repeat([8.0, 10, 12, 14], 10))
    return twin_experiment(truth, dict.fromkeys(MODELS, 20), cycles=cycles, interval=0.2, obs_error=0.5)


def _scores(chosen, lag):
    twin = four_models(CYCLES)
    run = chosen.cycle(MODELS, twin.initial, twin.obs, lag=lag, progress=False)
    parts = {
        name: getattr(run, name)[-SCORED:] for name in ("forecast", "analysis", "smoothed")[: 2 + bool(lag)]
    }
    scores = xmmda.verify(parts, twin.truth, by="time").mean("time")
    return {
        f"{name} {score}": float(scores[score].sel(forecast=name))
        for name in parts
        for score in ("crps", "rmse")
    }


def main():
    filters = VARIANTS | {
        "local solver": xmmda.Filter(solver="local"),
        "the paper's filter": xmmda.Filter.paper(radius=4),
        "the paper's filter, local solver": xmmda.Filter.paper(radius=4, solver="local"),
    }
    tasks = [dask.delayed(_scores)(chosen, LAG * (name == "default")) for name, chosen in filters.items()]
    table = pd.DataFrame(dask.compute(*tasks, scheduler="processes", chunksize=1), list(filters))
    print(f"last {SCORED} of {CYCLES} cycles; the smoother's lag is {LAG}\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
