"""The experiments of Bach and Ghil, and one outside check, run through xmmda's public operations."""

from __future__ import annotations

from os import PathLike

__all__ = ["NAMES", "run_experiment"]

NAMES = {
    "parametric": "Four models with wrong forcings: each alone, pooled, and Methods 1 and 2",
    "convergence": "Model error and analysis CRPS while the filter learns",
    "orders": "Method 1 with the four models in all 24 orders",
    "partial": "The four models with every other site observed",
    "leads": "Forecasts by lead time, combined once at each lead",
    "recursive": "Forecasts by lead time, restarted from the combination at each lead",
    "static": "Static against flow-dependent weights",
    "fidelity": "Recursive forecasts from 5 high-fidelity and 40 low-fidelity members",
    "two-scale": "Analyses with a two-scale and a one-scale model",
    "two-scale-forecasts": "Recursive forecasts with a two-scale and a one-scale model",
    "standard": "One true model with 7 members on the standard Lorenz-96 set-up",
}


def run_experiment(
    name: str, folder: str | PathLike[str], *, quick: bool = False, cycles: int | None = None
) -> str:
    """Run an experiment, and write its scores (NAME.nc), figure (NAME.png) and table (NAME.md).

    The cases run side by side on Dask's active scheduler, or in processes if none is set. A script that
    calls this therefore needs an ``if __name__ == "__main__":`` guard.

    Parameters
    ----------
    name
        One of ``NAMES``.
    folder
        Where to write. It is made if it is missing.
    quick
        Run for a few seconds, with Q learned faster than in the paper to make up for it.
    cycles
        The number of cycles, or of forecasts' starts, in place of the paper's. The same share is scored.

    Returns
    -------
    str
        The table, as Markdown.
    """
    # Listing the names should not wait for Dask and Matplotlib.
    from xmmda.experiments.running import run

    return run(name, folder, quick=quick, cycles=cycles)
