"""The ways of combining the models: the paper's, the pooled and the default."""

from __future__ import annotations

from xmmda.algorithm.combining.interface import Combination
from xmmda.algorithm.combining.pooled import Pooled
from xmmda.algorithm.combining.published import Published
from xmmda.algorithm.combining.regression import Regression
from xmmda.inputs.forecasts import Forecasts
from xmmda.options import Options


def choose_combination(options: Options, forecasts: Forecasts, *, dense: bool, cycling: bool) -> Combination:
    kind: type[Combination] = Regression if options.weighting == "shrunk" else Published
    method: str = options.method
    if method == "auto":
        method = "reference" if any(forecasts.maps) and kind is Published else "superensemble"
    return (Pooled if method == "pooled" else kind)(options, method, forecasts, dense=dense, cycling=cycling)
