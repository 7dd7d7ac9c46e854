"""Errors kept in tiles, and the tasks by which the tiles learn from one time.

Each tile makes a case of the observations that touch it, and goes through the learners in rounds. Between two
rounds, one task answers what the tiles asked: see ``learning/pooling.py``.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.algorithm import quality
from xmmda.algorithm.plan import Plan
from xmmda.algorithm.quality import Comparison
from xmmda.algorithm.step import Step
from xmmda.execution.memory import trim
from xmmda.execution.tile_tasks import joined_comparisons
from xmmda.execution.tiles import joined, rows_in_bands
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.learning.errors import Errors, Quantity, is_by_place
from xmmda.learning.pooling import Record, answered
from xmmda.learning.samples import Extent
from xmmda.learning.summary import ForecastSummary
from xmmda.learning.training import Progress, Requests

Sums = dict[Quantity, Floats]


class Banded(NamedTuple):
    """The errors of each tile's core, and the ``pooled`` sums that belong to none; or their tasks."""

    bands: list[Any]
    pooled: Any


def cut(errors: Errors, core: slice) -> Errors:
    """One of the bands."""
    sums = {q: v[core] if is_by_place(q, v) else v for q, v in errors.sums.items() if _is_in_bands(q)}
    return replace(errors.subset(core), sums=sums, ledger=errors.ledger)


def with_fields(band: Errors, quantities: Sequence[Quantity], *fields: Floats) -> Errors:
    found = dict(zip(quantities, map(np.ascontiguousarray, fields), strict=True))
    sums = {**band.sums, **{q: each for q, each in found.items() if q.is_sum}}
    return replace(band, sums=sums) | {q: each for q, each in found.items() if not q.is_sum}


def pooled_sums(errors: Errors) -> Sums:
    return {quantity: values for quantity, values in errors.sums.items() if not _is_in_bands(quantity)}


def _is_in_bands(quantity: Quantity) -> bool:
    return "state" in quantity.dims or quantity.in_every_tile


def whole(bands: list[Errors], pooled: Sums) -> Errors:
    """The inverse of cutting. It empties ``bands``, so that no more than one quantity is held twice."""
    template, parts = bands[0].without_places(), [{**band.values, **band.sums} for band in bands]
    bands.clear()
    values: dict[Quantity, Any] = {}
    sums = dict(pooled)
    for quantity in list(parts[0]):
        own = [part.pop(quantity) for part in parts]
        (sums if quantity.is_sum else values)[quantity] = (
            np.concatenate(own) if is_by_place(quantity, own[0]) else own[0]
        )
        del own
        trim()
    return replace(template, values=values, sums=sums)


def begin(
    plan: Plan,
    edges: Integers,
    tile: int,
    errors: Errors,
    neighbour: Errors | None,
    network: ObservationVector,
    near: Sequence[int],
    summaries: Sequence[ForecastSummary],
    comparisons: Sequence[tuple[Integers, Comparison]],
) -> tuple[Progress, Integers]:
    """With the tally of the tile's own observations.

    ``summaries`` and ``comparisons`` are those of the ``near`` tiles, which its observations may reach.
    """
    own, layers, core = (
        summaries[near.index(tile)],
        plan.space.shape[1],
        slice(*edges[tile : tile + 2].tolist()),
    )
    rows, comparison = joined_comparisons(comparisons)
    reads = network.operator[rows][:, core.start * layers : core.stop * layers]
    kept = (comparison.status == Status.used) & (np.diff(reads.indptr) > 0)
    observed = network.take(rows[kept])
    extent = Extent(core, np.union1d(np.arange(core.start, core.stop), observed.operator.indices // layers))
    observed, bands = _within(observed, extent.places, layers), rows_in_bands(extent.places, edges)
    arrays = {
        name: joined([summaries[near.index(j)].arrays[name] for j in bands], bands) for name in own.arrays
    }
    moments, matrix = (
        (comparison.mean[kept], comparison.uninflated_variance[kept]),
        observed.without_gaps(arrays["mean"]),
    )
    case = Step(plan).case(errors, own._replace(arrays=arrays), observed, matrix, moments, extent, rows[kept])
    trim()
    tally = quality.count(comparisons[near.index(tile)][1].status) * (not errors.has_seen(own.moment))
    return plan.training.begun(errors, replace(case, neighbour=neighbour)), tally


def _within(observed: ObservationVector, places: Integers, layers: int) -> ObservationVector:
    """With a state of only these places."""

    def renumbered(elements: Integers) -> Integers:
        return places.searchsorted(elements // layers) * layers + elements % layers

    old, shape = observed.operator, (len(observed), len(places) * layers)
    operator = sparse.csr_array((old.data, renumbered(old.indices), old.indptr), shape)
    return replace(observed, operator=operator, element=renumbered(observed.element))


def after(tally: Integers, _: object) -> Integers:
    trim()
    return tally


def start(plan: Plan, begun: tuple[Progress, Integers], tally: Integers) -> tuple[Progress, Requests]:
    """The first round, unless no tile has anything to learn from."""
    return plan.training.advanced(begun[0] if tally[Status.used] else Progress(begun[0].errors), {})


def advance(
    plan: Plan, advanced: tuple[Progress, Requests], answers: Mapping[Hashable, Any]
) -> tuple[Progress, Requests]:
    return plan.training.advanced(advanced[0], answers)


def answer(plan: Plan, sums: Sums, requests: Sequence[Requests]) -> tuple[dict[Hashable, Any], Sums]:
    trim()
    record = Record(dict(sums), plan.training.setting.pyramid)
    return answered(record, requests), record.sums


def finish(plan: Plan, advanced: tuple[Progress, Requests], answers: Mapping[Hashable, Any]) -> Errors:
    progress, requests = plan.training.advanced(advanced[0], answers)
    assert not requests, "a learner asks more questions than there are rounds"
    return progress.errors
