"""Observations' own flags and errors."""

import numpy as np
import pytest
import xarray as xr
from downloads import START, forecast

from xmmda import files
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files import (
    describe,
    observed_variables,
    open_observations,
    standard_error,
    standardise_observations,
)


def flagged(name, flags, **attrs):
    linked = {} if name.startswith(("t_", "quality")) else {"ancillary_variables": name}
    return xr.Dataset({"t": ("row", [1.0, 2.0, 3.0], linked), name: ("row", flags, attrs)})


@pytest.mark.parametrize(
    "obs",
    [
        flagged("q", [1, 3, 2], flag_values=[1, 2, 3], flag_meanings="pass not_evaluated suspect"),
        flagged("q", [1, 6, 4], flag_masks=[1, 2, 4], flag_meanings="night sensor_failed not_bad"),
        flagged("q", [4, 3, 1], flag_masks=[3, 3], flag_values=[1, 3], flag_meanings="good rejected"),
        flagged("q", ["A", "X", "A"], flag_values="A, X", flag_meanings="approved invalid"),
        flagged("quality_level", [2, 0, 2], flag_values=[0, 1, 2], flag_meanings="no_data bad_data best"),
        flagged("t_QC", [1, 4, 8]),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_what_a_flag_calls_bad_is_missing(obs, lazy):
    found = standardise_observations(obs.chunk() if lazy else obs)
    assert observed_variables(found) == ["t"]
    np.testing.assert_array_equal(found.t, [1, np.nan, 3])


def test_a_flag_of_unknown_meaning_is_not_passed_over_in_silence():
    with pytest.warns(XmmdaWarning, match="'t_flag' has no 'flag_meanings'"):
        assert standardise_observations(flagged("t_flag", [0, 1, 0])).t.notnull().all()


def test_rejected_values_are_told_from_missing_ones_under_the_forecasts_name():
    obs = xr.Dataset({"t": ("row", [1.0, 2.0, np.nan, np.nan]), "t_qc": ("row", [1, 4, 9, 1])})
    obs = standardise_observations(obs.assign(t_error=obs.t * 0 + 1))
    matched = files.match_variables(obs, xr.Dataset({"temp": ("x", [0.0])}))
    assert observed_variables(matched) == ["temp"]
    assert standard_error(matched, "temp")[0] == 1
    for found in files.flagged(obs, "t"), files.flagged(matched, "temp"):
        assert found.values.tolist() == [False, True, False, False]
    assert files.flagged(obs.drop_vars("t_qc"), "t") is None


@pytest.mark.slow
@pytest.mark.parametrize("marks", [[True, False], [1, 0], ["Yes", "no"], [1.0, np.nan]])
def test_passive_is_a_boolean_coordinate(tmp_path, marks):
    obs = xr.Dataset({"t": ("site", [1.0, 2.0]), "passive": ("site", marks)}, {"site": [0, 1]})
    obs.to_netcdf(tmp_path / "obs.nc")
    obs.to_dataframe().to_csv(tmp_path / "obs.csv")
    for found in standardise_observations(obs), *map(open_observations, tmp_path.iterdir()):
        assert list(found.data_vars) == ["t"]
        assert (found.passive.dtype, found.passive.values.tolist()) == (bool, [True, False])


def test_a_table_without_passive_or_set_joins_one_with_them(tmp_path):
    (tmp_path / "a.csv").write_text("site,t,Passive,set\n0,1,yes,7\n")
    (tmp_path / "b.csv").write_text("site,t\n1,2\n")
    found = open_observations(tmp_path / "*.csv")
    assert (found.passive.values.tolist(), found["set"].values.tolist()) == ([True, False], ["7", ""])
    (tmp_path / "b.csv").write_text("site,t,passive\n1,2,perhaps\n")
    with pytest.raises(InputError, match=r"b\.csv: 'passive' holds 'perhaps'"):
        open_observations(tmp_path / "b.csv")


def test_an_error_is_found_by_its_name():
    obs = standardise_observations(flagged("t_ERROR", [0.1, 0.2, 0.3]))
    assert (observed_variables(obs), standard_error(obs, "t").values.tolist()) == (["t"], [0.1, 0.2, 0.3])


def test_argo_profiles_meet_a_model_on_pressure_levels(tmp_path):
    both, nan = ("N_PROF", "N_LEVELS"), np.nan
    about = {"units": "degree_Celsius", "standard_name": "sea_water_temperature"}

    def letters(*words):
        return both, np.array([list(word) for word in words], "S1")

    argo = xr.Dataset(
        {
            "JULD": (
                "N_PROF",
                [0.5, 0.5],
                {"units": "days since 2023-06-01 00:00:00 UTC", "standard_name": "time"},
            ),
            "LATITUDE": ("N_PROF", [47.0, 46.5]),
            "LONGITUDE": ("N_PROF", [11.0, 12.0]),
            "CYCLE_NUMBER": ("N_PROF", [7, 8]),
            "PRES": (both, [[10, 55, 100], [10, 100, nan]], {"units": "decibar", "axis": "Z"}),
            "TEMP": (both, [[20.0, 15, 10], [21, 11, nan]], about),
            "TEMP_ADJUSTED": (both, [[20.5, 15.5, 10.5], [nan, nan, nan]], about),
            "TEMP_ADJUSTED_ERROR": (both, [[0.1, 0.2, 0.3], [nan, nan, nan]]),
            "HISTORY_START_PRES": (("N_HISTORY", "N_PROF"), [[1.0, 2.0]]),
        }
    )
    argo.to_netcdf(tmp_path / "argo.nc")
    texts = {"TEMP_QC": letters("111", "14 "), "TEMP_ADJUSTED_QC": letters("141", "   ")}
    texts["DATA_MODE"] = ("N_PROF",), np.array(["D", "R"], "S1")
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "argo.nc", "a") as file:
        for name, (dims, values) in texts.items():
            file.createVariable(name, "S1", dims, fill_value=b" ")[:] = values
    levels = xr.DataArray([10.0, 100.0], dims="pres", attrs={"units": "dbar"})
    model = xr.concat([forecast(v, "thetao", **about) for v in (20, 10)], "pres").assign_coords(pres=levels)

    seen = model.mmda.innovations(open_observations(tmp_path / "argo.nc", error=1))
    np.testing.assert_allclose(seen.departure, [0.5, nan, 0.5, 1, nan])
    assert (seen.time == START + np.timedelta64(12, "h")).all()
    adjusted = open_observations(tmp_path / "argo.nc", variable="TEMP_ADJUSTED")
    np.testing.assert_allclose(model.mmda.innovations(adjusted).error[[0, 2]], [0.1, 0.3])
    said = describe(tmp_path / "argo.nc")
    assert "errors in TEMP_ADJUSTED_ERROR" in said
    assert "TEMP where TEMP_QC calls it bad" in said
