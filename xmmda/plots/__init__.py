"""Pictures of xmmda's results.

Each function takes results as they are, draws on ``ax`` or on a new figure, and returns the axes.
"""

from xmmda.plots.analysis import increments
from xmmda.plots.by_model import bias, model_error, weights
from xmmda.plots.scores import rank_histogram, skill, spread_error

__all__ = ["bias", "increments", "model_error", "rank_histogram", "skill", "spread_error", "weights"]
