"""``xmmda step`` changes the analysed values of restart files, once, and nothing else."""

import errno
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xmmda
from xmmda.models import Lorenz96, twin_experiment

STEP = "step 'ocean=run/mem*/restart.nc' --obs obs.csv --obs-error 0.1 --state state.nc "
UNCHANGING = " --method pooled --inflation 1 --bias none --model-error none"
LON, LAT = np.arange(4.0, 9), np.arange(50.0, 54)


def write_member(path, m, hour=12, kind="NETCDF4", lat=LAT, units="K"):
    """Two records written in turn, a staggered wind, packing, land, a flag, a constant and a group."""
    rng, path = np.random.default_rng(m), Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    shift = m / 3 - 0.8 - 273.15 * (units == "degC")
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "restart"

        def add(name, dims, values, dtype="f8", group=file, **attrs):
            variable = group.createVariable(name, dtype, dims, fill_value=attrs.pop("fill", None))
            variable.setncatts(attrs)
            variable[...] = values

        for dim, size in {
            "ocean_time": None,
            "lon": len(LON),
            "lat": len(lat),
            "lon_u": len(LON) - 1,
        }.items():
            file.createDimension(dim, size)
        add("ocean_time", "ocean_time", [hour, hour - 1], units="hours since 2024-01-13")
        add("lat", "lat", lat, units="degrees_north")
        add("lon", "lon", LON, units="degrees_east")
        add("lon_u", "lon_u", LON[1:] - 0.5, units="degrees_east")
        dims, shape = ("ocean_time", "lon", "lat"), (2, len(LON), len(lat))
        temp = np.ma.array(280 + shift + rng.normal(0, 0.1, shape), mask=False)
        temp[:, -1, -1] = np.ma.masked
        add("temp", dims, temp, "f4", units=units, fill=1e20)
        add("u", ("ocean_time", "lat", "lon_u"), m + rng.normal(0, 0.1, (2, len(lat), len(LON) - 1)))
        add("salt", dims, 35 + m / 10 + rng.normal(0, 0.01, shape), "i2", scale_factor=1e-3, add_offset=35.0)
        add("wet", dims, rng.integers(0, 2, shape), "i1", fill=-1)
        add("h", dims[1:], np.full(shape[1:], 100.0))
        add("steps", (), 5 + m, "i4")
        if kind == "NETCDF4":
            add("age", dims, m + rng.uniform(size=shape), group=file.createGroup("tracers"))


def raw(path):
    """Every variable's dimensions, type and attributes; and its values as they are stored."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        variables = {n: v for group in (file, *file.groups.values()) for n, v in group.variables.items()}
        layout = {n: (v.dimensions, v.dtype, str(v.__dict__), v.chunking()) for n, v in variables.items()}
        return (file.data_model, file.__dict__, layout), {n: np.array(v[...]) for n, v in variables.items()}


@pytest.fixture
def members(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paths = [Path(f"run/mem{m + 1:02}/restart.nc") for m in range(6)]
    for m, path in enumerate(paths):
        write_member(path, m)
    Path("run/members.log").mkdir()
    Path("obs.csv").write_text(
        "time,lat,lon,temp (K)\n2024-01-13 12:00,51,5,281\n2024-01-13 12:00,52,6,281\n"
    )
    return paths


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT_OFFSET"])
def test_only_the_analysed_values_of_the_latest_record_change(run, members, kind):
    for m, path in enumerate(members):
        write_member(path, m, kind=kind)
    assert "used" in run(STEP + "--into next --innovations seen.nc").stdout
    temperatures = []
    for path in members:
        (layout, old), (new_layout, new) = raw(path), raw("next" / path.relative_to("run"))
        assert new_layout == layout
        changed = {name for name in old if not np.array_equal(old[name], new[name])}
        assert changed == {"temp", "u", "salt"} | ({"age"} if kind == "NETCDF4" else set())
        assert all(np.array_equal(old[name][1], new[name][1]) for name in changed)
        assert new["temp"][0, -1, -1] == np.float32(1e20)
        temperatures.append(new["temp"][0, 1, 1])
    assert np.mean(temperatures) == pytest.approx(281, abs=0.1)
    assert "rmse" in run("info seen.nc").stdout


@pytest.mark.slow
def test_without_observations_two_models_keep_every_bit(run, members):
    others = [Path(f"run/other/{m}.nc") for m in range(4)]
    for m, path in enumerate(others):
        write_member(path, m, lat=np.array([53.0, 51.5, 50]), units="degC")
    run("step 'a=run/mem*/restart.nc' 'b=run/other/*.nc' --state state.nc --into next" + UNCHANGING)
    for path in members + others:
        assert ("next" / path.relative_to("run")).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_each_model_gets_its_values_in_its_own_units_and_order(run, members):
    """The second is the first upside down and in Celsius, so the two get the same."""
    for m, path in enumerate(members):
        with xr.open_dataset(path) as data:
            other = data[["temp"]].isel(lat=slice(None, None, -1))
            other.assign(temp=(other.temp - 273.15).assign_attrs(units="degC")).to_netcdf(f"run/other{m}.nc")
    run(STEP + "'b=run/other*.nc' --variable temp --into next" + UNCHANGING)
    ours, theirs = xr.load_dataset("next/mem02/restart.nc").temp, xr.load_dataset("next/other1.nc").temp
    assert ours[0, 1, 1] > 280.5
    np.testing.assert_allclose(theirs[..., ::-1] + 273.15, ours, atol=1e-3)


@pytest.mark.slow
def test_steps_through_files_give_the_numbers_of_cycle(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models = {"weak": Lorenz96(forcing=7), "strong": Lorenz96(forcing=10)}
    twin = twin_experiment(
        Lorenz96(forcing=8), {"weak": 5, "strong": 4}, cycles=4, interval=0.1, obs_error=0.5
    )
    twin.obs.rename("x").to_netcdf("obs.nc")
    states = {name: twin.initial.sel(model=name, drop=True).dropna("member").rename("x") for name in models}
    times = twin.obs.time.values
    for time, later in zip(times, times + 0.1, strict=True):
        for name, state in states.items():
            for m in range(state.sizes["member"]):
                state.isel(member=m, drop=True).assign_coords(time=time).to_netcdf(f"{name}{m}.nc")
        run("step 'weak=weak*.nc' 'strong=strong*.nc' --obs obs.nc --state state.nc --in-place")
        for name in states:
            restarts = xr.concat(map(xr.load_dataarray, sorted(Path().glob(f"{name}*.nc"))), "member")
            states[name] = models[name](restarts.drop_vars("time"), time, later)
    expected = xmmda.Filter().cycle(models, twin.initial, twin.obs).errors
    with xr.open_dataset("state.nc") as state:
        for name in "last_analysis", "inflation", "bias":
            np.testing.assert_allclose(state[name], expected[name], atol=1e-11)


@pytest.mark.slow
def test_a_large_state_goes_through_tiles_to_the_same_files(run, members, monkeypatch, small_tiles):
    """With its tendencies left on disk, and one member's fill values set aside in the last step."""

    def five_steps():
        Path("state.nc").unlink(missing_ok=True)
        for hour in range(12, 17):
            for m, path in enumerate(members):
                write_member(path, m, hour)
            Path("obs.csv").write_text(f"time,lat,lon,temp (K)\n2024-01-13 {hour}:00,51,5,280.{hour}\n")
            if hour == 16:
                with netCDF4.Dataset(members[2], "a") as file:
                    file["temp"][0, 1] = 9999
            printed = run(STEP + "--in-place --variable temp --radius 200 --solver local").output
        assert "9999" in printed
        return np.array([raw(path)[1]["temp"][0, :-1] for path in members])

    whole = five_steps()
    monkeypatch.setattr("xmmda.execution.tiled_cycle.WHOLE_VALUES", 0)
    monkeypatch.setattr("xmmda.state.dataset._UNPACKED_VALUES", 10)
    small_tiles(30)
    np.testing.assert_allclose(five_steps(), whole, atol=1e-3, rtol=0)
    assert whole.max() < 283


@pytest.mark.slow
@pytest.mark.parametrize("where", ["--in-place", "--into next"])
def test_a_step_is_done_once(run, members, contents, where):
    run(STEP + where)
    before = contents(Path())
    assert "done already" in run(STEP + where).stderr
    assert contents(Path()) == before
    Path("obs.csv").write_text("time,lat,lon,temp (K)\n2024-01-13 12:00,51,5,282\n")
    assert "other files or observations" in run(STEP + where, 1).stderr


@pytest.mark.slow
def test_files_without_a_time_are_known_again(run, members, contents):
    for path in members:
        xr.load_dataset(path).isel(ocean_time=0, drop=True).drop_encoding().to_netcdf(path)
    run(STEP + "--in-place")
    before = contents(Path())
    assert "done already" in run(STEP + "--in-place").stderr
    assert contents(Path()) == before


@pytest.mark.slow
def test_a_step_that_was_killed_while_renaming_is_finished(run, members, monkeypatch):
    replace = Path.replace

    def copying(source, target):
        if target == members[3].resolve() and not Path("../killed").exists():
            shutil.copytree(Path(), "../killed")
        return replace(source, target)

    Path("job").mkdir()
    for name in "run", "obs.csv":
        shutil.move(name, "job")
    monkeypatch.chdir("job")
    monkeypatch.setattr(Path, "replace", copying)
    run(STEP + "--in-place")
    whole = [path.read_bytes() for path in members]
    monkeypatch.chdir("../killed")
    assert members[3].read_bytes() != whole[3]
    assert "now finished" in run(STEP + "--in-place").stderr
    assert [path.read_bytes() for path in members] == whole


@pytest.mark.slow
def test_a_full_disk_leaves_all_as_it_was(run, members, contents, monkeypatch):
    before, copy = contents(Path()), shutil.copyfile

    def filling(source, target):
        if "mem04" in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")
        copy(source, target)

    monkeypatch.setattr(shutil, "copyfile", filling)
    assert "space" in run(STEP + "--in-place", 1).stderr
    assert contents(Path()) == before


def blank(path):
    with netCDF4.Dataset(path, "r+") as file:
        file["u"][:] = np.nan


CRASHES = {
    "missing": Path.unlink,
    "no folder": lambda path: shutil.rmtree(path.parent),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-900]),
    "all NaN": blank,
    "behind": lambda path: write_member(path, 2, hour=6),
}


@pytest.mark.slow
@pytest.mark.parametrize("crash", CRASHES)
def test_a_crashed_member_is_named_and_can_be_replaced(run, members, crash):
    CRASHES[crash](members[2])
    assert str(members[2]) in run(STEP + "--in-place", 1).stderr
    assert str(members[2]) in run(STEP + "--in-place --crashed replace").stderr
    fields = [xr.load_dataset(path).isel(ocean_time=0) for path in members]
    assert np.isfinite(fields[2].u).all()
    assert fields[2].temp[1, 1] == pytest.approx(281, abs=0.4)
    assert not any(fields[2].u.equals(other.u) for other in fields[:2] + fields[3:])


@pytest.mark.slow
def test_the_last_member_is_missed_by_the_state_and_can_be_dropped(run, members):
    run(STEP + "--in-place")
    for m, path in enumerate(members):
        write_member(path, m, hour=18)
    shutil.rmtree(members[-1].parent)
    assert str(members[-1]) in run(STEP + "--in-place", 1).stderr
    run(STEP + "--in-place --crashed drop")
    assert not members[-1].exists()


def test_plain_hdf5_takes_its_coordinates_from_a_grid(run, members):
    for m in range(5):
        with h5py.File(f"bare{m}.h5", "w") as file:
            file["core/temp"] = np.full((len(LON), len(LAT)), 279.0 + m / 2)
            file["core/time"] = 12.0
    places = {"lon": ("lon", LON, {"units": "degrees_east"}), "lat": ("lat", LAT, {"units": "degrees_north"})}
    time = (), 0.0, {"units": "hours since 2024-01-13"}
    xr.Dataset({"temp": (("lon", "lat"), np.zeros((5, 4)), {"units": "K"}), "time": time}, places).to_netcdf(
        "grid.nc"
    )
    run("step 'bare*.h5' --grid grid.nc --obs obs.csv --obs-error 0.1 --state state.nc --in-place")
    with h5py.File("bare0.h5") as file:
        assert list(file) == ["core"]
        assert file["core/temp"][1, 1] == pytest.approx(281, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("", 2, "--in-place"),
        ("--into run", 1, "also an input"),
        ("--in-place --variable wet", 2, "integers"),
        ("--in-place --variable tmp", 2, "choose from"),
        ("--in-place --innovations obs.csv", 1, "also an input"),
    ],
)
def test_bad_requests_change_nothing(run, members, contents, flags, status, words):
    before = contents(Path())
    assert words in run(STEP + flags, status).stderr
    assert contents(Path()) == before
