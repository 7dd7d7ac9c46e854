"""Twenty mistakes in the statistics, each made in a copy of the package, and the quick test that fails."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.processes import ROOT


class Breakage(NamedTuple):
    """In ``xmmda/{source}.py``. The tests in ``tests/{likely}`` run first, which only saves time."""

    mistake: str
    source: str
    right: str
    wrong: str
    likely: str


BREAKAGES = [
    Breakage(
        "the calibrated variance ignores the members' spread",
        "calibration/model",
        "(1 + ratio(design.base.within, design.typical)) / 2",
        "1 + 0 * design.base.within",
        "learning",
    ),
    Breakage(
        "the likelihood leaves out the observations' error",
        "calibration/regression",
        "variance > 0, variance + samples.noise,",
        "variance > 0, variance,",
        "learning",
    ),
    Breakage(
        "the typical error ignores its forgetting rate",
        "calibration/regression",
        "block.keep(self.options.model_error_rate)",
        "block.keep()",
        "learning",
    ),
    Breakage(
        "what persistence explains stays in the variance",
        "calibration/persistence",
        "return miss, 1 - explained",
        "return miss, 1 + 0 * explained",
        "learning",
    ),
    Breakage(
        "the members' noise has the variance for its deviation",
        "calibration/members",
        "np.sqrt(added)",
        "added",
        "learning",
    ),
    Breakage(
        "a backtest learns one time too early",
        "operations/backtest",
        'arrivals.searchsorted(starts[own], "right")',
        'arrivals.searchsorted(starts[own], "right") + 1',
        "learning",
    ),
    Breakage(
        "the relaxation steps down the likelihood",
        "cycling/relaxation",
        "alpha + (found - expected)",
        "alpha - (found - expected)",
        "operations",
    ),
    Breakage(
        "the disagreement's share lacks its square root",
        "cycling/supermodel",
        "np.sqrt(share) * self._weights",
        "share * self._weights",
        "operations",
    ),
    Breakage(
        "the factor on the observations' error is not squared",
        "cycling/observation_errors",
        "observed.noise * own**2",
        "observed.noise * own",
        "operations",
    ),
    Breakage(
        "a cycle's weights do not sum to one",
        "cycling/weights",
        "weights + gains - weights * gains.sum(axis=-1, keepdims=True)",
        "weights + gains",
        "operations",
    ),
    Breakage(
        "the inflation leaves out the observations' error",
        "enkf/learning/inflation",
        "(innovations @ innovations - noise.sum())",
        "(innovations @ innovations)",
        "learning",
    ),
    Breakage(
        "the model error includes the members' own covariance",
        "enkf/learning/model_error_matrix",
        "- noise - predictability",
        "- noise",
        "learning",
    ),
    Breakage(
        "a block forgets as much as one time does",
        "enkf/learning/learner",
        "(1 - rate) ** len(self.times)",
        "1 - rate",
        "learning",
    ),
    Breakage(
        "the hybrid is fitted with narrower tapers than it uses",
        "enkf/hybrid",
        "np.exp(-0.5 * np.minimum(",
        "np.exp(-np.minimum(",
        "enkf",
    ),
    Breakage(
        "the taper is a tenth too wide",
        "kernels/taper",
        "gaspari_cohn(distance / width_a)",
        "gaspari_cohn(distance / width_a / 1.1)",
        "enkf",
    ),
    Breakage(
        "the anomalies' gain lacks its square root",
        "kernels/square_root",
        "np.sqrt(np.maximum(shares, 0))",
        "np.maximum(shares, 0)",
        "enkf",
    ),
    Breakage(
        "the ensemble transform lacks its square root",
        "kernels/letkf",
        "vectors / np.sqrt(values)",
        "vectors / values",
        "enkf",
    ),
    Breakage(
        "the fair CRPS divides by all the members",
        "verification/rules",
        "ratio(half_distance, self.count - 1)",
        "ratio(half_distance, self.count)",
        "verification",
    ),
    Breakage(
        "the 95 % interval leaves 5 % on each side",
        "verification/bootstrap",
        "stats.t.ppf((1 - CONFIDENCE) / 2,",
        "stats.t.ppf(1 - CONFIDENCE,",
        "verification",
    ),
    Breakage(
        "the energy score divides by the distinct pairs",
        "verification/multivariate",
        "/ count**2",
        "/ max(count * (count - 1), 1)",
        "verification",
    ),
]


def broken_source(breakage):
    text = (ROOT / "xmmda" / f"{breakage.source}.py").read_text()
    if (count := text.count(breakage.right)) != 1:
        sys.exit(f"xmmda/{breakage.source}.py has {breakage.right!r} {count} times; update this breakage")
    return text.replace(breakage.right, breakage.wrong)


def first_failure(folder, tests):
    """Among the quick tests, or None. They run without the real data, as on a new machine."""
    command = [sys.executable, "-m", "pytest", "-xq", "-rfE", "--ignore=tests/examples", "-m", "not slow"]
    settings = {"PYTHONPATH": str(folder), "XMMDA_DATA": str(folder / "absent")}
    run = subprocess.run(
        [*command, tests], cwd=folder, env=os.environ | settings, capture_output=True, text=True
    )
    if run.returncode == 0:
        return None
    if not (failure := re.search(r"^(?:FAILED|ERROR) (\S+::\w+)", run.stdout, re.MULTILINE)):
        sys.exit(f"the tests did not run:\n{run.stdout}{run.stderr}")
    return failure[1]


def caught_by(breakage):
    # Numba's cache does not notice a change in a function that a kernel of another file calls.
    stale = ["*.nbi", "*.nbc"] if breakage.source.startswith("kernels/") else []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name) / "copy"
        shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", *stale))
        (folder / "xmmda" / f"{breakage.source}.py").write_text(broken_source(breakage))
        return first_failure(folder, f"tests/{breakage.likely}") or first_failure(folder, "tests")


def main():
    for breakage in BREAKAGES:
        broken_source(breakage)
    # This also compiles the kernels, once for most of the copies.
    if failure := first_failure(ROOT, "tests"):
        sys.exit(f"{failure} fails with nothing broken")
    failures = []
    for breakage in BREAKAGES:
        failures.append(caught_by(breakage))
        print(f"{breakage.mistake:<56} {failures[-1] or 'SURVIVED'}", flush=True)
    if not all(failures):
        sys.exit(f"{failures.count(None)} of {len(failures)} survived")
    print(f"all {len(failures)} were caught")
