"""The options, resolved against one set of models: everything that is the same at every time."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from xmmda.exceptions import OptionError, listed
from xmmda.filtering import limits
from xmmda.filtering.forecasts import Forecasts
from xmmda.filtering.given import GivenCovariances, given_covariances
from xmmda.filtering.observations import Observations
from xmmda.filtering.options import Options, is_word
from xmmda.grids.localisation import Localisation, Radius
from xmmda.kernels.arrays import Floats
from xmmda.kernels.covariance import block_basis, fit_basis, fit_diagonal, fit_full
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Errors, Moment
from xmmda.learning.model_error import Structure
from xmmda.learning.pyramid import Pyramid

# Members that carry a one-member model's covariance while the filter works.
_STAND_INS = 20
# An automatic radius takes in no more than these, which bounds the cost of a point.
_MOST_LOCAL_OBSERVATIONS = 200


class Plan:
    """Models are numbered in the order of their sorted names, so that the input's order matters only
    where it is meant to."""

    def __init__(
        self,
        options: Options,
        forecasts: Forecasts,
        observations: Observations | None = None,
        *,
        assimilating: bool = False,
        cycling: bool = False,
    ) -> None:
        self.options, self.space = options, forecasts.space
        self.names, self.sizes, self.links = forecasts.names, forecasts.sizes, forecasts.links
        self.is_cycling = cycling
        self.order, self.dtype = forecasts.order, forecasts.dtype

        self.method: str = options.method
        if self.method == "auto":
            across_grids = any(self.links) and options.weighting != "shrunk"
            self.method = "reference" if across_grids else "superensemble"
        self.is_shrunk = options.weighting == "shrunk" and self.method != "pooled"
        self.is_dense = self._choose_dense(observations.most if observations else 0)
        self._localisations: dict[float | None, Localisation] = {}
        self._largest_radius = np.inf
        if isinstance(options.radius, Mapping):
            self.localisation(options.radius)  # Unknown names are refused now, even if it is never needed.
        elif is_word(options.radius, "auto") and observations and assimilating and not self.is_dense:
            self._largest_radius = observations.distance_holding(_MOST_LOCAL_OBSERVATIONS) / 2
        self.bounds = self._bounds()

        self.carriers = self.order[:1] if self.method in ("reference", "direct") else forecasts.input_order
        self.working_sizes = [_STAND_INS if n == 1 and self.method != "pooled" else n for n in self.sizes]
        starts = np.cumsum([0, *(self.working_sizes[m] for m in self.carriers)])
        self.result_columns = np.concatenate(
            [starts[i] + np.arange(self.sizes[m]) for i, m in enumerate(self.carriers)]
        )
        self.sources = [self.names[m] for m in self.carriers for _ in range(self.sizes[m])]
        self.redraws = options.members not in (None, len(self.sources))
        if self.redraws:
            self.sources = ["redrawn"] * (options.members or 0)

        self.learns_model_error = isinstance(options.model_error, str)
        self.structure = self._structure()
        option = "initial_model_error" if self.learns_model_error else "model_error"
        given = getattr(options, option)
        self.model_error = None if given is None else self._covariances(given, option)
        self.static_count, self.static = 0, None
        if isinstance(options.static_covariance, Integral):
            self.static_count = int(options.static_covariance)
        elif options.static_covariance is not None:
            self.static = self._covariances(options.static_covariance, "static_covariance").as_matrices()

    def rng(self, moment: Moment, purpose: str) -> np.random.Generator:
        """Random numbers that depend on the seed, the time and their purpose, and on nothing else."""
        # Adding zero turns -0.0, which has other bits, into 0.0.
        time = struct.unpack("2Q", struct.pack("2d", moment.time + 0.0, moment.lead + 0.0))
        return np.random.default_rng([self.options.seed, *time, zlib.crc32(purpose.encode())])

    def localisation(self, radius: Radius) -> Localisation:
        key = None if isinstance(radius, Mapping) else radius
        if key not in self._localisations:
            self._localisations[key] = Localisation.of(self.space, radius, self.options.cross_variable)
        return self._localisations[key]

    def radius(self, errors: Errors) -> Radius:
        """The radius in force, given what has been learned."""
        if not isinstance(self.options.radius, str):
            return self.options.radius
        return min(errors.radius, self._largest_radius) if np.isfinite(errors.radius) else None

    def starting_from(self, errors: Errors, *, learning: bool) -> Errors:
        """The errors with what the options give, or switch off, laid over them."""
        if self.model_error is None:
            errors = replace(errors, model_error=None, model_error_covariance=None)
        elif not self.learns_model_error or (learning and errors.model_error is None):
            variances, matrices = self.model_error
            if variances.any():
                errors = replace(
                    errors, model_error=variances, model_error_covariance=matrices, model_error_lengths=None
                )
        if not self.is_dense:
            errors = replace(errors, model_error_covariance=None)
        return errors if self.static_count else replace(errors, static_covariance=self.static)

    @property
    def learns_radius(self) -> bool:
        return isinstance(self.options.radius, str) and self.space.shape[0] > 1

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.space.geometry)

    def _choose_dense(self, observations: int) -> bool:
        options, size = self.options, self.space.size
        needs = [
            name
            for name in ("maps", "obs_covariance", "static_covariance", "model_error_basis")
            if getattr(options, name) is not None
        ]
        if options.static_covariance is not None and options.weighting != "matrix":
            raise OptionError(
                "static_covariance stands in for matrix weights; pass weighting='matrix' as well"
            )
        if options.solver == "local" and needs:
            raise OptionError(f"the local solver cannot use {listed(needs)}; pass solver='dense'")
        small = size <= limits.AUTO_DENSE_STATE and observations <= limits.AUTO_DENSE_OBSERVATIONS
        dense = options.solver == "dense" or (options.solver == "auto" and (small or bool(needs)))
        if dense:
            remedy = "use solver='local'" + (f", without {listed(needs)}" if needs else "")
            limits.check_limit("for the dense solver, the state's size", size, limits.DENSE_SIZE, remedy)
            limits.check_limit(
                "for the dense solver, the number of observations", observations, limits.DENSE_SIZE, remedy
            )
        return dense

    def _structure(self) -> Structure | None:
        """How Q is fitted as a matrix; None if it is held compactly, as the local solver always does."""
        form, basis, size = self.options.model_error, self.options.model_error_basis, self.space.size
        if not (self.learns_model_error and self.is_dense):
            return None
        if basis is None:
            return fit_full if is_word(form, "full") else fit_diagonal if is_word(form, "diagonal") else None
        if isinstance(basis, Integral):
            values = (-(-size // int(basis))) ** 2 * size**2 // 2
            limits.check_limit("the basis's size", values, limits.BASIS_VALUES, "use larger blocks")
            return partial(fit_basis, basis=block_basis(size, int(basis)))
        if np.shape(basis)[1:] != (size, size):
            raise OptionError(
                f"model_error_basis has the shape {np.shape(basis)}; give (matrices, {size}, {size})"
            )
        matrices = np.asarray(basis, float)
        return partial(fit_basis, basis=(matrices + matrices.transpose(0, 2, 1)) / 2)

    def _bounds(self) -> tuple[Floats, Floats] | None:
        bounds, names = self.options.bounds, [field.name for field in self.space.fields]
        if bounds is None:
            return None
        by_name: Mapping[Any, Any] = bounds if isinstance(bounds, Mapping) else dict.fromkeys(names, bounds)
        if unknown := set(by_name) - set(names):
            raise OptionError(f"bounds name {listed(unknown)}, but the variables are {listed(names)}")
        low, high = ({k: pair[end] for k, pair in by_name.items() if pair[end] is not None} for end in (0, 1))
        return self.space.per_layer(low, -np.inf), self.space.per_layer(high, np.inf)

    def _covariances(self, given: Any, option: str) -> GivenCovariances:
        covariances = given_covariances(given, self.names, self.space, option)
        if covariances.matrices is not None and not self.is_dense:
            raise OptionError(
                f"the local solver takes {option} as variances; pass solver='dense' for matrices"
            )
        return covariances
