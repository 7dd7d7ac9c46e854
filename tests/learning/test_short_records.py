"""With twenty cases, calibration does not lose to climatology or to debiased pooling."""

import pytest

from benchmarks.short_records import excess

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize(("stations", "seeds"), [(1, 40), (12, 3)])
def test_twenty_years(correlation, stations, seeds):
    assert excess(20, correlation, stations, seeds) < 1.03
