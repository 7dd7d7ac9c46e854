"""Files of ``errors`` in format 2 keep their forecasts, and learning goes on from them.

Commit e6e6596 wrote the fixtures, which are never regenerated. ``errors-2-NAME.nc`` is its fit of a case's
``past``, compressed without loss. ``errors-2-NAME-forecast.nc`` has its mean and spread of the ``following``
starts, and its CRPS of the ``later`` ones once it had learned from the ``following`` too.
"""

from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose
from released_cases import CASES, moments

from xmmda import Filter

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module", params=CASES)
def released(request):
    errors, expected = (
        xr.load_dataset(FIXTURES / f"errors-2-{request.param}{ending}.nc", decode_timedelta=True)
        for ending in ("", "-forecast")
    )
    return CASES[request.param](), errors, expected


def test_it_gives_the_mean_and_spread_that_it_gave(released):
    case, errors, expected = released
    assert errors.xmmda_format_version == 2
    found = moments(Filter(**case.options).combine(case.following, errors=errors))
    for name in case.forecast:
        # Single precision rounds a spread as coarsely as the members that it comes from.
        rounding = 1e-6 * float(abs(expected[name]).max())
        assert_allclose(found[name].transpose(*expected[name].dims), expected[name], rtol=0, atol=rounding)


def test_one_more_fit_is_as_skilful_as_it_was(released):
    case, errors, expected = released
    chosen = Filter(**case.options)
    continued = chosen.fit(case.following, case.obs, errors=errors)
    assert (continued["count"] == case.stored + case.more).all()
    result = chosen.combine(case.later, errors=continued)
    for name, score in case.crps(result).items():
        assert result[name].notnull().all()
        assert float(score) == pytest.approx(float(expected[f"crps_{name}"]), rel=0.05), name


@pytest.mark.parametrize("is_dimension", [True, False])
def test_its_stations_may_be_called_location(is_dimension):
    def renamed(data):
        return data.rename(station="location") if is_dimension else data.assign_coords(location=data.lat)

    case, errors = CASES["rain"](), xr.load_dataset(FIXTURES / "errors-2-rain.nc")
    stored = renamed(errors).assign_attrs(state="(location: 4)" if is_dimension else errors.state)
    found = renamed(case.following).mmda.combine(errors=stored)
    assert_allclose(found.rain, case.following.mmda.combine(errors=errors).rain)
