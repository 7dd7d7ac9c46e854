"""Short, seeded runs, in which Q is learned fast enough for the long runs' rankings to show."""

import numpy as np
import pytest

from xmmda.experiments.cases import Length
from xmmda.experiments.catalogue import EXPERIMENTS
from xmmda.experiments.two_scales import own_site_taper


def mean_scores(name, labels, cycles, score="crps"):
    experiment, length = EXPERIMENTS[name], Length(cycles, cycles // 2, model_error_rate=0.02)
    cases = experiment.cases()
    return [experiment.score(cases[label].lasting(length), length)[score].mean("cycle") for label in labels]


@pytest.mark.slow
def test_both_methods_forecast_better_than_pooling_and_the_best_models():
    labels = ["Method 1", "Method 2", "Pooled", "F = 10", "F = 12"]
    scores = [each.sel(stage="forecast") for each in mean_scores("parametric", labels, 80)]
    assert max(scores[:2]) < min(scores[2:])


@pytest.mark.slow
def test_flow_dependence_improves_the_analysis_and_the_forecast():
    experiment = EXPERIMENTS["static"]
    case = experiment.cases()["Flow-dependent"]
    flowing, static = (
        experiment.score(each, Length(60, 30))["crps"].mean("cycle")
        for each in (case, case.with_options(static_covariance=20))
    )
    assert (flowing < static).all()


@pytest.mark.slow
def test_weights_beat_pooling_when_most_members_are_rough():
    weighted, pooled, rough = mean_scores("fidelity", ["Method 2", "Pooled", "Low fidelity"], 12)
    early = {"lead": slice(None, 0.6)}
    assert (weighted < pooled).sel(early).all()
    assert (pooled < rough).sel(early).all()


@pytest.mark.slow
def test_two_scales_beat_one_with_either_taper():
    labels = ["Method 1", "Method 1, paper's taper", "Low resolution"]
    *both, low = (
        each.sel(stage="analysis", kind="x") for each in mean_scores("two-scale", labels, 16, "rmse")
    )
    assert max(both) < low


def test_the_papers_taper_is_valid_and_lets_a_y_inform_only_its_own_x():
    taper = own_site_taper()
    assert np.linalg.eigvalsh(taper)[0] > -1e-9
    x_to_y = taper.reshape(20, 11, 20, 11)[:, 0, :, 1:]
    assert ((x_to_y > 1e-9) == np.eye(20, dtype=bool)[..., None]).all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Local", "Dense"])
def test_seven_members_track_the_standard_model(solver):
    (rmse,) = mean_scores("standard", [f"{solver} solver, fixed inflation"], 150, "rmse")
    assert rmse.sel(stage="analysis") < 0.24
