"""The default filter, and the same with each extension taken away."""

import dask
import numpy as np
import pandas as pd

from benchmarks.real import backtest, crps
from benchmarks.real.sets import DATA, SETS
from xmmda import Filter

VARIANTS = {
    "default": Filter(),
    "constant bias": Filter(bias="constant"),
    "no bias": Filter(bias=None),
    "no correlated errors": Filter(correlated_errors=False),
    "no inflation by place": Filter(local_inflation=False),
    "no added model error": Filter(model_error=None),
    "matrix weights, not shrunk": Filter(weighting="matrix"),
    "the paper's filter": Filter.paper(),
}
_QUICK_SETS = "Toulouse", "UWME rain", "decadal", "monsoon"


def _score(name, chosen):
    return np.nanmean(crps(*backtest(SETS[name], chosen)))


def main():
    if not DATA.is_dir():
        print("skipped: point XMMDA_DATA at the data sets")
        return
    tasks = {
        name: {title: dask.delayed(_score)(name, each) for title, each in VARIANTS.items()}
        for name in _QUICK_SETS
    }
    print(pd.DataFrame(dask.compute(tasks, scheduler="processes", chunksize=1)[0]).round(4).to_string())
