"""Every scanning mode on each kind of grid gives the same field at the same places."""

import eccodes
import numpy as np
import pyproj
import pytest
import xarray as xr
from downloads import write

from xmmda.exceptions import InputError
from xmmda.files import open_ensembles

WESTWARD, NORTHWARD, BY_COLUMNS, ALTERNATING = 128, 64, 32, 16
FIRST, LAST = "{}OfFirstGridPointInDegrees", "{}OfLastGridPointInDegrees"
POLE = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
PLANE = {"Nx": 5, "Ny": 4, FIRST.format("latitude"): 45, FIRST.format("longitude"): 350}
STEPS = {"DxInMetres": 60_000, "DyInMetres": 50_000}
CONE = PLANE | STEPS | {"LoVInDegrees": 5, "Latin1InDegrees": 40, "Latin2InDegrees": 55, "LaDInDegrees": 40}
POLAR = PLANE | STEPS | {"orientationOfTheGridInDegrees": 20}
SOUTH = {FIRST.format("latitude"): -50, "projectionCentreFlag": 128}
MERCATOR = PLANE | {"LaDInDegrees": 20, "DiInMetres": 60_000, "DjInMetres": 50_000, "orientationOfTheGrid": 0}
AZIMUTHAL = PLANE | {"standardParallelInDegrees": 52, "centralLongitudeInDegrees": 10}
AZIMUTHAL |= {"xDirectionGridLengthInMillimetres": 6e7, "yDirectionGridLengthInMillimetres": 5e7}
SOUTHERN_CONE = CONE | SOUTH | {"Latin1InDegrees": -40, "Latin2InDegrees": -55, "LaDInDegrees": -40}


def template(number, keys, earth=6):
    return "GRIB2", {"gridDefinitionTemplateNumber": number, "shapeOfTheEarth": earth} | keys


BY_ANGLES = {
    f"{kind}_grib{edition}": (f"{kind}_pl_grib{edition}", POLE if "rotated" in kind else {})
    for kind in ("regular_ll", "regular_gg", "rotated_ll", "rotated_gg")
    for edition in (1, 2)
}
REDUCED = {
    f"{kind}_grib{edition}": (f"{kind}_grib{edition}", POLE if "rotated" in kind else {})
    for kind in ("reduced_gg_pl_32", "reduced_rotated_gg_pl_32", "reduced_ll_sfc")
    for edition in (1, 2)
}
PROJECTED = {
    "polar_grib1": ("polar_stereographic_sfc_grib1", POLAR),
    "polar_grib2": ("polar_stereographic_sfc_grib2", POLAR | {"LaDInDegrees": 70}),
    "south_polar_grib1": ("polar_stereographic_sfc_grib1", POLAR | SOUTH),
    "south_polar_grib2": ("polar_stereographic_sfc_grib2", POLAR | SOUTH | {"LaDInDegrees": -60}),
    "lambert": template(30, CONE),
    "southern_lambert": template(30, SOUTHERN_CONE),
    "lambert_on_wgs84": template(30, CONE, 5),
    "mercator": template(10, MERCATOR),
    "mercator_on_wgs84": template(10, MERCATOR, 5),
    "azimuthal": template(140, AZIMUTHAL),
    "azimuthal_on_grs80": template(140, AZIMUTHAL, 4),
}
GRIDS = BY_ANGLES | REDUCED | PROJECTED
# An uneven reduced grid, in place of the sample's 313,362 points.
ROWS = {"Nj": 4, "pl": [4, 8, 12, 6], FIRST.format("latitude"): 60, LAST.format("latitude"): -30}
ROWS |= {LAST.format("longitude"): 330, "jDirectionIncrementInDegrees": 30}


def handle_of(sample, keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in keys.items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    return handle


def encoded(sample, keys, values):
    handle = handle_of(sample, keys | {"bitsPerValue": 24})
    eccodes.codes_set_values(handle, values.astype(float))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def points_of(sample, keys, size):
    handle = eccodes.codes_new_from_message(encoded(sample, keys, np.arange(size)))
    points = [eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes")]
    eccodes.codes_release(handle)
    return np.array(points)


def vectors(lat, lon):
    lat, lon = np.radians([np.ravel(lat), np.ravel(lon)])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def turned(points):
    """The WMO's rotation: the southern pole goes up its meridian, and then round the Earth's axis."""
    tilt, swing = np.radians([90 + POLE["latitudeOfSouthernPoleInDegrees"], 10])
    x, y, z = points.T
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return np.stack([x * np.cos(swing) - y * np.sin(swing), x * np.sin(swing) + y * np.cos(swing), z], -1)


def opened(path):
    (field,) = open_ensembles(path).data_vars.values()
    lat, lon, values = xr.broadcast(field.latitude, field.longitude, field)
    return vectors(lat, lon), values.values.ravel()


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_every_scanning_mode_gives_the_same_field_at_the_same_places(tmp_path, name):
    """The places are ecCodes' own in the grid's usual mode, without any rotation."""
    sample, keys = GRIDS[name]
    keys = (ROWS if "reduced_ll" in name else {}) | keys
    handle = handle_of(sample, keys)
    lengths = (
        eccodes.codes_get_array(handle, "pl")
        if name in REDUCED
        else np.full(eccodes.codes_get(handle, "Ny"), eccodes.codes_get(handle, "Nx"))
    )
    eccodes.codes_release(handle)
    usual = {"scanningMode": NORTHWARD * (name in PROJECTED)}
    unturned = dict(zip(POLE, (-90, 0), strict=True)) if "rotated" in name else {}
    reference = sample, keys | usual | unturned
    if name == "south_polar_grib1":  # which ecCodes projects from the north pole
        reference = template(20, keys | usual | {"LaDInDegrees": -60}, earth=0)
    angles = points_of(*reference, lengths.sum())
    places = turned(vectors(*angles)) if unturned else vectors(*angles)
    field = np.random.default_rng(0).permutation(lengths.sum())
    southward = np.split(np.arange(field.size), np.cumsum(lengths)[:-1])[:: -1 if name in PROJECTED else 1]

    # GRIB 1 has no rows that alternate, and a reduced grid has no columns.
    for mode in range(0, 256, 32 if "grib1" in name else 16):
        if mode & BY_COLUMNS and name in REDUCED:
            continue
        rows = [row[:: -1 if mode & WESTWARD else 1] for row in southward[:: -1 if mode & NORTHWARD else 1]]
        lines = np.transpose(rows) if mode & BY_COLUMNS else rows
        order = np.hstack(
            [line[:: -1 if mode & ALTERNATING and i % 2 else 1] for i, line in enumerate(lines)]
        )
        own = {"scanningMode": mode}
        for angle, values in zip(("latitude", "longitude"), angles, strict=True):
            own[FIRST.format(angle)] = values[order[0]]
            if name not in PROJECTED:
                own[LAST.format(angle)] = values[rows[-1][-1]]
        if name in REDUCED:
            ends = [0, (angles[1] % 360).max()][:: -1 if mode & WESTWARD else 1]
            own |= {FIRST.format("longitude"): ends[0], LAST.format("longitude"): ends[1]}
            own["pl"] = [len(row) for row in rows]
        path = write(tmp_path / f"{mode}.grib", [encoded(sample, keys | own, field[order])])
        found, values = opened(path)
        # GRIB 1 has thousandths of a degree, or 2e-5 radians.
        np.testing.assert_allclose(
            found[np.argsort(values)], places[np.argsort(field)], atol=3e-5, err_msg=mode
        )


def test_rows_that_alternate_may_end_on_the_side_where_they_began(tmp_path):
    keys = {"Nj": 2, "Ni": 3, LAST.format("latitude"): 58, LAST.format("longitude"): 0, "scanningMode": 16}
    path = write(tmp_path / "a.grib", [encoded("GRIB2", keys, np.array([0, 2, 4, 4, 2, 0]))])
    (field,) = open_ensembles(path).data_vars.values()
    assert (field == field.longitude).all()


def test_a_polar_grid_on_an_ellipsoid_has_its_steps_at_the_true_latitude(tmp_path):
    sample, keys = template(20, POLAR | {"LaDInDegrees": 45, "scanningMode": 64, "DxInMetres": 1000}, 5)
    data = open_ensembles(write(tmp_path / "a.grib", [encoded(sample, keys, np.arange(20))]))
    lat, lon = data.latitude.values[0], data.longitude.values[0]
    assert pyproj.Geod(ellps="WGS84").inv(lon[0], lat[0], lon[1], lat[1])[2] == pytest.approx(1000, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"scanningMode": 8}, "staggered"), ({"gridDefinitionTemplateNumber": 110}, "cannot be placed")],
)
def test_a_grid_that_cannot_be_placed_is_not_called_damaged(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        open_ensembles(write(tmp_path / "a.grib", [encoded("GRIB2", keys, np.arange(496))]))
