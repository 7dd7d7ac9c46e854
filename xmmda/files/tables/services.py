"""What national services leave unsaid in their tables, and document elsewhere."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Measure(NamedTuple):
    """What a column holds. Its whole numbers times ``scale`` are in ``units``."""

    units: str | None
    standard_name: str | None = None
    statistic: str | None = None
    missing: tuple[float, ...] = ()
    scale: float = 1.0
    trace: float | None = None


@dataclass(frozen=True)
class Service:
    """A kind of table. Every text but ``name`` and ``unwritten`` is a regular expression."""

    name: str
    headings: str  # finds it in the row of headings, joined by commas
    measures: Mapping[str, Measure]
    labels: str = "(?!)"  # columns that are not observed, though they may hold numbers
    missing: str = "(?!)"
    hours: float | None = None  # that its statistics are over
    value: str | None = None  # finds the number in a cell that has more; any other cell was rejected
    rejected: tuple[str, str] | None = None  # a value's column of flags, and those that reject it
    long: tuple[str, str] | None = None  # the columns that name a row's variable and give its value
    unwritten: tuple[str, str] | None = None  # how a row starts if there are no headings, and what they are
    stations: str | None = None  # finds a station's place above the table
    zones: Mapping[str, str] = field(default_factory=dict)

    def measure(self, heading: str) -> Measure | None:
        return next((each for pattern, each in self.measures.items() if re.fullmatch(pattern, heading)), None)


_AIR, _DEW, _RAIN = "air_temperature", "dew_point_temperature", "precipitation_amount"
_SEA_LEVEL, _GROUND, _WIND = "air_pressure_at_mean_sea_level", "surface_air_pressure", "wind_speed"
_GHCN = {
    "TMAX": Measure("degC", _AIR, "maximum", scale=0.1),
    "TMIN": Measure("degC", _AIR, "minimum", scale=0.1),
    "TAVG": Measure("degC", _AIR, "mean", scale=0.1),
    "TOBS": Measure("degC", scale=0.1),
    "PRCP": Measure("mm", _RAIN, "sum", scale=0.1),
    "AWND": Measure("m s-1", _WIND, "mean", scale=0.1),
    "SNOW|SNWD": Measure("mm"),
}
_KNMI_STATIONS = (
    r"#\s*(?P<station>\d+):?\s+(?P<lon>-?\d+\.\d+)\s+(?P<lat>-?\d+\.\d+)\s+(?P<elevation>-?\d+\.\d+)"
)

SERVICES = (
    Service(
        "NOAA's NDBC",
        r"^YY(YY)?,MM,DD,hh,(.*,)?(WDIR|WD|WSPD|WVHT|ATMP|WTMP|OTMP)\b",
        {
            "ATMP": Measure("degC", _AIR, missing=(99, 999)),
            "WTMP": Measure("degC", "sea_surface_temperature", missing=(99, 999)),
            "DEWP": Measure("degC", _DEW, missing=(99, 999)),
            "PRES|BAR": Measure("hPa", _SEA_LEVEL, missing=(9999,)),
            "WSPD": Measure("m s-1", _WIND, missing=(99,)),
            "WVHT": Measure("m", "sea_surface_wave_significant_height", missing=(99,)),
            "WDIR|WD|MWD": Measure("degree", missing=(999,)),
            "GST|DPD|APD|VIS|TIDE|PTDY|OTMP|SAL": Measure(None, missing=(99,)),
        },
    ),
    Service(
        "NOAA's Global Summary of the Day",
        r"^STATION,.*\b(FRSHTT|(TEMP|DEWP|WDSP|VISIB)_ATTRIBUTES)\b",
        {
            "TEMP": Measure("degF", _AIR, "mean", (9999.9,)),
            "MAX": Measure("degF", _AIR, "maximum", (9999.9,)),
            "MIN": Measure("degF", _AIR, "minimum", (9999.9,)),
            "DEWP": Measure("degF", _DEW, "mean", (9999.9,)),
            "SLP": Measure("hPa", _SEA_LEVEL, "mean", (9999.9,)),
            "STP": Measure("hPa", missing=(999.9, 9999.9)),
            "WDSP": Measure("knot", _WIND, "mean", (999.9,)),
            "MXSPD|GUST": Measure("knot", missing=(999.9,)),
            "VISIB": Measure("mile", missing=(999.9,)),
            "PRCP": Measure("inch", _RAIN, "sum", (99.99,)),
            "SNDP": Measure("inch", missing=(999.9,)),
        },
        labels=r"\w+_ATTRIBUTES|FRSHTT",
        hours=24,
    ),
    Service(
        "NOAA's Integrated Surface Database",
        r"^STATION,DATE,SOURCE,.*\bQUALITY_CONTROL,WND\b",
        {
            "TMP": Measure("degC", _AIR, missing=(9999,), scale=0.1),
            "DEW": Measure("degC", _DEW, missing=(9999,), scale=0.1),
            "SLP": Measure("hPa", _SEA_LEVEL, missing=(99999,), scale=0.1),
        },
        labels=r"(?!(STATION|DATE|LATITUDE|LONGITUDE|ELEVATION|TMP|DEW|SLP)$).*",
        value=r"([+-]?\d+),[^2367]",
    ),
    Service(
        "NOAA's GHCN-Daily",
        r"^STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,(.*,)?(PRCP|TMAX|TMIN|TAVG)\b(?!.*\bEM[NX][TP]\b)",
        _GHCN,
        labels=r"\w+_ATTRIBUTES",
        hours=24,
        rejected=("{}_ATTRIBUTES", r"[^,]*,[A-Z],.*"),
    ),
    Service(
        "NOAA's GHCN-Daily",
        r"^ID,DATE,ELEMENT,DATA_VALUE\b",
        _GHCN,
        labels=r"[MQS]_FLAG|OBS_TIME|ELEMENT",
        hours=24,
        rejected=("Q_FLAG", "[A-Z]"),
        long=("ELEMENT", "DATA_VALUE"),
        unwritten=(
            r"[A-Z]{2}\w{9},\d{8},[A-Z]\w{3},",
            "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME",
        ),
    ),
    Service(
        "NOAA's Climate Data Online, whose units are as they were ordered",
        r"^STATION,.*\b(PRCP|TMAX|TMIN|TAVG)_ATTRIBUTES\b",
        {name: Measure(None, each.standard_name, each.statistic) for name, each in _GHCN.items()},
        labels=r"\w+_ATTRIBUTES",
    ),
    Service(
        "DWD",
        r"^STATIONS_ID,MESS_DATUM",
        {
            "TT_TU|TT_10|TT": Measure("degC", _AIR),
            "TMK": Measure("degC", _AIR, "mean"),
            "TXK": Measure("degC", _AIR, "maximum"),
            "TNK": Measure("degC", _AIR, "minimum"),
            "TD|TD_10": Measure("degC", _DEW),
            "RF_TU|RF_10|UPM": Measure("%", "relative_humidity"),
            "R1|RSK|RS|RWS_10": Measure("mm", _RAIN, "sum"),
            "F|FF|FF_10|FM": Measure("m s-1", _WIND),
            "P": Measure("hPa", _SEA_LEVEL),
            "P0|PP_10|PM": Measure("hPa", _GROUND),
        },
        labels=r"QN(_\d+)?|MESS_DATUM_(ENDE|WOZ)|RS_IND|WRTR|RSKF",
    ),
    Service(
        "KNMI",
        r"^STN,YYYYMMDD\b",
        {
            "T": Measure("degC", _AIR, scale=0.1),
            "TG": Measure("degC", _AIR, "mean", scale=0.1),
            "TX": Measure("degC", _AIR, "maximum", scale=0.1),
            "TN": Measure("degC", _AIR, "minimum", scale=0.1),
            "TD": Measure("degC", _DEW, scale=0.1),
            "T10N": Measure("degC", scale=0.1),
            "FF|FG": Measure("m s-1", _WIND, scale=0.1),
            "FH|FX|FXX|FHX|FHN|FHVEC": Measure("m s-1", scale=0.1),
            "RH": Measure("mm", _RAIN, "sum", scale=0.1, trace=-1),
            "RHX|EV24": Measure("mm", scale=0.1, trace=-1),
            "SQ|DR": Measure("hour", scale=0.1, trace=-1),
            "P|PG": Measure("hPa", _SEA_LEVEL, scale=0.1),
            "PX|PN": Measure("hPa", scale=0.1),
            "U|UG": Measure("%", "relative_humidity"),
            "DD|DDVEC": Measure("degree", missing=(0, 990)),
        },
        labels="Y",  # whether ice formed, and no coordinate
        stations=_KNMI_STATIONS,
    ),
    Service(
        "USGS",
        r"^agency_cd,site_no\b",
        {
            r"\d+_00060(_\d+)?": Measure("ft3 s-1", "water_volume_transport_in_river_channel"),
            r"\d+_00065(_\d+)?": Measure("ft"),
            r"\d+_00010(_\d+)?": Measure("degC"),
            r"\d+_00045(_\d+)?": Measure("inch", _RAIN, "sum"),
        },
        labels=r"(?!tz)\w+_cd",
        missing=r"Ice|Eqp|Ssn|Dis|Bkw|Rat|Mnt|Fld|Dry|Tst|Zfl|Pr|\*\*\*|-999999(\.0*)?",
        zones={"CST": "-6", "AST": "-4", "SST": "-11", "GST": "+10"},
    ),
    Service(
        "the Iowa Environmental Mesonet's airport reports",
        r"^station,valid,(.*,)?(tmp[fc]|dwp[fc]|sknt|p01[im]|mslp|relh)\b",
        {
            "tmpf": Measure("degF", _AIR),
            "tmpc": Measure("degC", _AIR),
            "dwpf": Measure("degF", _DEW),
            "dwpc": Measure("degC", _DEW),
            "relh": Measure("%", "relative_humidity"),
            "sknt": Measure("knot", _WIND),
            "mslp": Measure("hPa", _SEA_LEVEL),
            "p01i": Measure("inch", _RAIN, "sum"),
            "p01m": Measure("mm", _RAIN, "sum"),
        },
        hours=1,
    ),
)
UNKNOWN = Service("no service's", "", {})


def service_of(headings: list[str]) -> Service:
    """The service whose tables have these headings."""
    return next((each for each in SERVICES if re.search(each.headings, ",".join(headings))), UNKNOWN)
