"""Running the users' own models between the filter's steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np

from xmmda.cycling.divergence import DIVERGED
from xmmda.exceptions import CycleError, InputError, listed
from xmmda.execution.job import Job
from xmmda.execution.progress import new_bar
from xmmda.files import Ensembles
from xmmda.files.forms import forms_of
from xmmda.kernels.arrays import Floats
from xmmda.operations.live.handing import Handing

Model = Callable[[Any, Any, Any], Any]


class LiveModels:
    def __init__(self, job: Job, models: Mapping[str, Model], initial: Ensembles, *, parallel: bool) -> None:
        self.job, names = job, job.plan.names
        if not isinstance(models, Mapping) or not all(map(callable, models.values())):
            raise InputError("models must map each name to a function step(state, start, end)")
        if set(models) != set(names):
            raise InputError(
                f"the models are {listed(models)}, but initial has {listed(names)}; use the same names"
            )
        self.models, self.parallel = [models[name] for name in names], parallel
        forms = forms_of(initial)
        self._handing = [Handing(job.forecasts, m, forms.get(name)) for m, name in enumerate(names)]

    def advance(self, states: Sequence[Floats], start: Any, end: Any, origin: int = 0) -> list[Floats]:
        """Each model's members at ``end``. ``origin`` numbers the initial ensemble, if there are several."""
        labelled = [own.offers(state, origin) for own, state in zip(self._handing, states, strict=True)]
        runs = zip(self.job.plan.names, self.models, labelled, strict=True)
        if self.parallel:
            task = dask.delayed(_run, pure=False)
            results = dask.compute(
                *(
                    task(name, *(dask.delayed(x, traverse=False) for x in (model, offers)), start, end)
                    for name, model, offers in runs
                )
            )
        else:
            results = [_run(name, model, offers, start, end) for name, model, offers in runs]
        for handing, (offer, _) in zip(self._handing, results, strict=True):
            handing.settle(offer)
        return [self._checked(m, result, states[m]) for m, (_, result) in enumerate(results)]

    def _checked(self, m: int, result: Any, before: Floats) -> Floats:
        name = self.job.plan.names[m]
        try:
            members = self._handing[m].members(result, before)
        except InputError as error:
            raise CycleError(f"the model {name!r} failed: {error}") from error
        if members.shape != before.shape:
            raise CycleError(
                f"the model {name!r} returned {members.shape[-1]} members; return {before.shape[-1]}"
            )
        sound = np.abs(members) < DIVERGED
        if not sound.all() and (~sound & ~np.isnan(before)).any():
            raise CycleError(
                f"the model {name!r} returned NaN or huge values; check its time step, "
                "and make the initial ensemble NaN wherever it has no values"
            )
        return members


def with_progress(name: str, first: int, total: int, shown: bool | None) -> Iterator[int]:
    yield from new_bar(name, total, shown, iterable=range(first, total), initial=first)


def _run(name: str, model: Model, offers: Sequence[Any], start: Any, end: Any) -> tuple[int, Any]:
    """The first of the states that the model takes, and its result."""
    errors = []
    for offer, state in enumerate(offers):
        try:
            return offer, model(state, start, end)
        except Exception as error:
            errors.append(error)
    first, *others = dict.fromkeys(f"{type(error).__name__}: {error}" for error in errors)
    also = "".join(f"; and on a Dataset, {other}" for other in others)
    raise CycleError(f"the model {name!r} raised {first}{also}") from errors[0]
