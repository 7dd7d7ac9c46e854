"""The models' forecasts made ready to be combined: lines 1 to 6 of the paper's algorithms."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xmmda.exceptions import XmmdaWarning
from xmmda.filtering.links import Native
from xmmda.filtering.plan import Plan
from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.covariance import covariance_root
from xmmda.kernels.members import Ensemble, absurd_values
from xmmda.kernels.noise import correlated_noise
from xmmda.kernels.threads import cached_property
from xmmda.learning.bias import expected_bias
from xmmda.learning.errors import Errors, Moment
from xmmda.learning.model_error import lengths


@dataclass(frozen=True, eq=False)
class Prior:
    """The ensembles in the reference space, as they came (``raw``) and as they are combined."""

    moment: Moment
    errors: Errors
    raw: list[Ensemble]
    ensembles: list[Ensemble]
    natives: list[Native | None]
    counts: Integers
    bias: Floats | float

    @cached_property
    def is_complete(self) -> bool:
        """Whether every model has the whole state, on the reference grid."""
        return not any(self.natives) and bool(self.counts.all())

    @cached_property
    def raw_means(self) -> Floats:
        return np.stack([ensemble.mean for ensemble in self.raw], axis=-1)

    @cached_property
    def means(self) -> Floats:
        return np.stack([ensemble.mean for ensemble in self.ensembles], axis=-1)

    @cached_property
    def variances(self) -> Floats:
        return np.stack([ensemble.variance for ensemble in self.ensembles], axis=-1)


def prepare(
    plan: Plan,
    geometry: Geometry,
    members: Sequence[Floats],
    natives: list[Native | None],
    errors: Errors,
    moment: Moment,
) -> Prior:
    """Remove the bias of each model, which is in the reference space, and add its error."""
    members = _screened(plan, members)
    counts = np.stack([np.isfinite(part).sum(axis=-1) for part in members], axis=-1)
    raw = [Ensemble.of(part) for part in members]

    bias = expected_bias(errors, moment) if plan.options.bias else None
    ensembles = []
    for m, (ensemble, size) in enumerate(zip(raw, plan.working_sizes, strict=True)):
        anomalies = ensemble.anomalies if ensemble.size == size else np.zeros((*ensemble.mean.shape, size))
        ensemble = Ensemble(ensemble.mean if bias is None else ensemble.mean - bias[..., m], anomalies)
        ensembles.append(_with_model_error(plan, geometry, ensemble, errors, m, moment))
    if not plan.is_shrunk and plan.method != "pooled" and (counts == 1).any():
        ensembles = _with_borrowed_spread(plan, ensembles, counts, moment)
    return Prior(moment, errors, raw, ensembles, natives, counts, 0.0 if bias is None else bias)


def lifted(plan: Plan, members: Sequence[Floats]) -> tuple[list[Floats], list[Native | None]]:
    """Each model's members in the reference space, and its own ensemble if the dense solver needs that."""
    reference, moved = members[plan.order[0]], list(members)
    natives: list[Native | None] = [None] * len(moved)
    for m, link in enumerate(plan.links):
        if link is not None:
            moved[m], natives[m] = link.lift(moved[m], reference)
            if plan.is_shrunk:
                moved[m] = link.extended(moved[m], reference)
    return moved, natives


def samples_model_error(plan: Plan) -> bool:
    """Shrunk weights use a learned, compact Q as it is, and add noise only for what is left after them."""
    return not (plan.is_shrunk and plan.learns_model_error and plan.structure is None)


def compact_noise(
    plan: Plan, geometry: Geometry, shares: Floats | None, shape: tuple[int, ...], rng: np.random.Generator
) -> Floats:
    """Unit noise (place, layer, member), correlated between places as ``shares`` of each length say."""
    if len(plan.space.geometry) == 1:
        return rng.standard_normal(shape)
    ladder = lengths(plan.space.geometry)
    shares = np.eye(len(ladder))[0] if shares is None else shares
    return correlated_noise(
        geometry.points, geometry.periods, ladder, shares, shape[1] * shape[2], rng
    ).reshape(shape)


def _screened(plan: Plan, members: Sequence[Floats]) -> Sequence[Floats]:
    """Absurd and infinite values become absent."""
    together = np.concatenate(members, axis=-1)
    bad = np.isinf(together)
    if plan.options.gross_error is not None:
        bad |= absurd_values(together.reshape(-1, together.shape[-1])).reshape(bad.shape)
    if not bad.any():
        return members
    splits = np.cumsum([part.shape[-1] for part in members])[:-1]
    for name, marked in zip(plan.names, np.split(bad, splits, axis=-1), strict=True):
        for member in np.flatnonzero(marked.any(axis=(0, 1))):
            message = f"member {member} of {name!r} has absurd values, which are treated as absent"
            warnings.warn(message, XmmdaWarning, stacklevel=2)
    return np.split(np.where(bad, np.nan, together), splits, axis=-1)


def _with_model_error(
    plan: Plan, geometry: Geometry, ensemble: Ensemble, errors: Errors, m: int, moment: Moment
) -> Ensemble:
    if plan.options.model_error is None or not samples_model_error(plan) or errors.model_error is None:
        return ensemble
    variance, shape = errors.model_error[..., m], ensemble.anomalies.shape
    rng = plan.rng(moment, f"model error of {plan.names[m]}")
    if errors.model_error_covariance is not None:
        root = covariance_root(errors.model_error_covariance[m])
        noise = (root @ rng.standard_normal((len(root), shape[-1]))).reshape(shape)
    elif plan.is_dense and errors.model_error_lengths is None:
        noise = np.sqrt(variance)[..., None] * rng.standard_normal(shape)
    else:
        shares = None if errors.model_error_lengths is None else errors.model_error_lengths[m]
        noise = np.sqrt(variance)[..., None] * compact_noise(plan, geometry, shares, shape, rng)
    noise[np.isnan(ensemble.mean)] = 0
    drift = noise.sum(axis=-1) / shape[-1]
    anomalies = ensemble.anomalies + noise - drift[..., None]
    if not plan.options.centred_noise and plan.sizes[m] == ensemble.size:
        return Ensemble(ensemble.mean + drift, anomalies)
    return Ensemble(ensemble.mean, anomalies).with_variance(ensemble.variance + variance)


def _with_borrowed_spread(
    plan: Plan, ensembles: list[Ensemble], counts: Integers, moment: Moment
) -> list[Ensemble]:
    """A lone member with no model error has no covariance; it takes that of all members together."""
    members = [ensemble.members[..., :size] for ensemble, size in zip(ensembles, plan.sizes, strict=True)]
    pooled = Ensemble.of(np.concatenate(members, axis=-1))
    borrowed = []
    for m, ensemble in enumerate(ensembles):
        lone = (counts[..., m] == 1) & (ensemble.variance == 0)
        if lone.any():
            spread = pooled.redrawn(ensemble.size, plan.rng(moment, f"spread of {plan.names[m]}")).anomalies
            ensemble = Ensemble(ensemble.mean, np.where(lone[..., None], spread, ensemble.anomalies))
        borrowed.append(ensemble)
    return borrowed
