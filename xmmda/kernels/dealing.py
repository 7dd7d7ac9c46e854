"""Dealing one ensemble out to several models."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.members import Ensemble


def sample_of(members: Floats, size: int) -> Floats:
    """``size`` members with the mean and spread of all: evenly chosen, or mixed if they are few."""
    total = members.shape[-1]
    if size == total:
        return members
    ensemble = Ensemble.of(members)
    if size < total:
        return ensemble.selected(np.arange(size) * total // size).members
    return ensemble.redrawn(size, np.random.default_rng(0)).members


def dealt(members: Floats, columns: Sequence[Integers], sizes: Sequence[int]) -> list[Floats]:
    """Members for each model, of which no two get the same.

    A model gets the ``columns`` that came from it if they are as many as it has. The others share out the
    rest, or further mixtures of all members if those are too few, moved to the mean and spread of all.
    """
    shares = {m: members[..., own] for m, own in enumerate(columns) if len(own) == sizes[m]}
    if others := [m for m in range(len(sizes)) if m not in shares]:
        ensemble, owner = Ensemble.of(members), np.repeat(others, [sizes[m] for m in others])
        free = np.setdiff1d(np.arange(ensemble.size), [i for m in shares for i in columns[m]])
        if len(free) < len(owner):
            # Never so few that two mixtures must be alike.
            free = np.arange(max(len(owner), ensemble.size + 1))
            ensemble = ensemble.resized(len(free), 0)
        # Neighbouring members often came from one model, so each model's are spread out.
        turns = np.concatenate([(np.arange(sizes[m]) + 0.5) / sizes[m] for m in others])
        chosen = free[np.argsort(np.argsort(turns, kind="stable")) * len(free) // len(owner)]
        for m in others:
            own = chosen[owner == m]
            shares[m] = ensemble.selected(own).members if len(own) > 1 else ensemble.members[..., own]
    return [shares[m] for m in range(len(sizes))]
