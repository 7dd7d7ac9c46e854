"""The default filter, and the same with each extension taken away."""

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
