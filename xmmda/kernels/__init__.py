"""The mathematics, on plain arrays.

Kernels take ``@compiled``, or ``@inner`` if only kernels call them. A loop vectorises only if it reads and
writes different arrays, and no index can be negative; hence ``np.uint64``. Slice assignments and array
expressions can each add seconds to a user's first run, so write loops.

Code that runs in tasks takes ``cached_property`` from ``threads``.
"""
