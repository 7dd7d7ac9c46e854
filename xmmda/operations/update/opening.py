"""One run's files as a multi-model ensemble that is like those of other days."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xmmda import files
from xmmda.files import Ensembles
from xmmda.files.quantities.stamps import stamped_before_end
from xmmda.files.quantities.units import convert
from xmmda.grids.space import Space
from xmmda.grids.stations import Stations
from xmmda.operations.update.feeds import Feeds
from xmmda.operations.update.runs import ModelRun
from xmmda.state.dataset import state_units


def open_run(
    feeds: Feeds, run: ModelRun, expected: set[str], errors: xr.Dataset | None, lag: float | None
) -> Ensembles:
    """In the errors' units and stamped with this ``lag``, whichever model came first."""
    data = feeds.open_forecasts([(each.name, each.path) for each in run.sources], expected - run.models)
    data = _at_all_stations(data) if isinstance(data, xr.DataTree) else data
    prepared = partial(_prepared, run=run, errors=errors, lag=lag, predictors=feeds.predictor_variables)
    if isinstance(data, xr.DataTree):
        return xr.DataTree.from_dict(
            {name: prepared(child.to_dataset()) for name, child in data.children.items()}
        )
    return prepared(files.as_dataset(data))


def _prepared(
    data: xr.Dataset, run: ModelRun, errors: xr.Dataset | None, lag: float | None, predictors: Sequence[str]
) -> xr.Dataset:
    data = data if lag is None else stamped_before_end(data, lag)
    times = files.start_times(data) if run.has_leads else files.valid_times(data)
    assert times is not None
    is_own = np.isin(files.as_seconds(times.values), list(run.starts if run.has_leads else run.valid))
    if not is_own.all():
        own = xr.Variable(times.dims, is_own)
        data = data.isel({dim: own.any([d for d in own.dims if d != dim]).values for dim in own.dims})
    if errors is None:
        return data
    state = [name for name in data.data_vars if name not in predictors]
    for name in state:
        like = xr.Variable((), 0, {"units": state_units(errors, name if len(state) > 1 else None)})
        data = data.assign(
            {name: convert(data.variables[name], like, (name, name), f"the forecast {name!r}")}
        )
    return data


def _at_all_stations(tree: xr.DataTree) -> Ensembles:
    """Models with different lists of stations each get the whole list, with NaN where they have none."""
    models = {name: child.to_dataset() for name, child in tree.children.items()}
    whole = next(iter(models.values()))
    # The first pass gathers the list, and the second hands the whole of it to every model.
    for name in [*models, *models]:
        own, known = (Stations.of(Space(each)) for each in (models[name], whole))
        if own is None or known is None or own.dim != known.dim:
            return tree
        models[name] = whole = own.extended(models[name], known)
    return files.ensembles(models)
