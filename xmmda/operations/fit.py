"""Learning from past forecasts, in order of time."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from xmmda.enkf import quality
from xmmda.exceptions import XmmdaWarning
from xmmda.execution.job import Job
from xmmda.execution.learning import Learning
from xmmda.execution.tiled import executor_for
from xmmda.inputs.moment import Moment
from xmmda.inputs.observation_vector import Status
from xmmda.kernels.threads import single_threaded_blas
from xmmda.state import dataset
from xmmda.state.errors import Errors
from xmmda.state.matching import decoded_leads, lead_seconds, same_leads


@single_threaded_blas()
def fit(
    job: Job,
    stored: xr.Dataset | None,
    wanted: Callable[[Moment], bool] | None = None,
    *,
    progress: bool | None = False,
) -> xr.Dataset:
    """If only some forecasts are ``wanted``, those learned before are passed over without a word."""
    executor = executor_for(job, stored, learning=True, eager=True, in_blocks=True)
    executor.is_issuing = False
    learning, forecasts = Learning(executor), job.forecasts
    cases, repeated = learning.teachable(
        np.flatnonzero([not wanted or wanted(each) for each in executor.moments])
    )
    with learning.showing("fit", len(cases), progress):
        tallies = [quality.count(np.zeros(0, int)), *(tally for _, tally in learning.add(cases))]
        errors, tallies, executor.faults, rejected = executor.compute(
            [learning.errors, tallies, executor.faults, executor.rejected]
        )
    del learning
    if repeated and not wanted:
        message = f"{repeated} forecast(s) were skipped: {_why_skipped(executor.errors)}"
        warnings.warn(message, XmmdaWarning, stacklevel=4)
    elif not repeated and not np.vstack(tallies)[:, Status.used].any():
        warnings.warn(
            "no observation was usable, so nothing was learned; see innovations()", XmmdaWarning, stacklevel=4
        )
    quality.report(tallies, assimilating=False)
    quality.name_rejected([each for part in rejected for each in part], job.observed)
    errors, leads = _with_other_leads(job, errors, stored)
    learned = job.write_errors(errors, leads, forecasts.valid).assign_attrs(executor.report_faults())
    mapped = {name for name, each in zip(forecasts.names, forecasts.maps, strict=True) if each is not None}
    others = sorted({*mapped, *dataset.regridded(stored)})
    return learned.assign_attrs({dataset.REGRIDDED: json.dumps(others)}) if others else learned


def _why_skipped(errors: list[Errors]) -> str:
    if any(np.isfinite(each.ledger.unlisted_until) for each in errors):
        return "the errors have learned from them, or from later ones before they kept a list"
    return "the errors have already learned from them"


def _with_other_leads(
    job: Job, errors: list[Errors], stored: xr.Dataset | None
) -> tuple[list[Errors], xr.DataArray | None]:
    """The leads that the forecasts lack stay as they were."""
    leads = job.forecasts.leads
    if leads is None or stored is None or "lead" not in stored.dims:
        return errors, leads
    is_other = ~same_leads(lead_seconds(stored["lead"]), lead_seconds(leads))
    if not is_other.any():
        return errors, leads
    others = decoded_leads(stored["lead"]).values[is_other]
    errors = errors + job.read_errors(stored, xr.DataArray(others, dims="lead"), learning=True)
    values = np.concatenate([leads.values, others])
    order = np.argsort(values)
    axis = xr.Dataset(coords={"lead": ("lead", values[order], leads.attrs)})["lead"]
    return [errors[i] for i in order], axis
