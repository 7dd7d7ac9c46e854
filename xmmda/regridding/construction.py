"""Making a regridder from two grids, or from a file."""

from __future__ import annotations

import os
from pathlib import Path

import xarray as xr
from scipy import sparse

from xmmda.disk import VERSION_ATTRIBUTE
from xmmda.exceptions import FileError, InputError, OptionError, XmmdaError, listed
from xmmda.grids.axes import Labelled, same_coordinate
from xmmda.grids.projections import on_common_ground
from xmmda.regridding.bounds import cell_bounds
from xmmda.regridding.foreign import foreign_weights
from xmmda.regridding.labelled import Regridder
from xmmda.regridding.matrix import AVERAGING, Method, grid_matrix
from xmmda.regridding.pairing import Pair, pair_coordinates
from xmmda.regridding.storage import Weights, stored_weights
from xmmda.regridding.templates import (
    MASK,
    bounds_names,
    mask_on,
    reduced,
    require_on_grid,
    template_of,
    with_horizontal_coords,
)


def regridder(
    source: Labelled,
    target: Labelled,
    *,
    method: Method = "linear",
    mask: xr.DataArray | None = None,
    min_cover: float = 0.5,
) -> Regridder:
    """Find the linear map from one grid to another from their coordinates.

    The map spans the dimensions that both sides speak of. All others are carried along, and so are levels
    that are the same on both sides.

    Parameters
    ----------
    source, target
        Anything on the two grids. Datasets also lend their CF cell bounds, which are otherwise inferred,
        and a variable ``mask``. A target Dataset with only some of the source's variables selects those.
    method
        "linear", "nearest", "conservative", or "auto": selection where the target's points are among
        the source's, conservative over whole cells where the target is a coarser grid, else linear.
    mask
        Which source cells are valid: those that are neither 0 nor NaN. It replaces the source's ``mask``.
    min_cover
        Points with less than this share of their weight on valid cells are NaN.

    Returns
    -------
    Regridder
        The map, to call on data.

    Notes
    -----
    The filter builds its maps between models, and to observations, in the same way. But it always infers the
    cells' edges, and does not fill a blank point from its copy in a halo. Here, directions are plain numbers.

    **Methods.** Coordinates that agree to float32's precision, about 5 m, are the same point.

    - ``"linear"`` is linear along each axis, bilinear in a curvilinear cell, and barycentric in a Delaunay
      triangle. It gives NaN beyond the outermost points.
    - ``"nearest"`` takes the closest point, axis by axis on a rectilinear grid. It gives NaN beyond the
      outermost cells.
    - ``"conservative"`` is the area mean over the covered part of each target cell.
    - ``"auto"`` decides axis by axis between rectilinear grids. Between others it decides cell by cell, and
      averages where the target's cell has over 2 % more area. It always interpolates along levels, and to or
      from points that are not the centres of cells, unless they have CF corners. Such points are stations, a
      track, a target with fewer than 50 points or uneven spacing, or 2-D coordinates whose rows and columns
      are tangled.

    **Grids** are recognised from their coordinates:

    - A rectilinear grid has latitude and longitude on different dimensions, in any order and either
      longitude convention. A region may cross the date line. A global grid wraps, and ``"linear"`` holds its
      last row's value across the polar cap.
    - A curvilinear or rotated grid has 2-D latitude and longitude. The seam of a global grid and the fold of
      a tripolar one are closed. Points that share a place, as in an ocean's halo, count once, as the one
      farthest from the array's edges; if that one is missing, its copy's value is taken. Points whose
      coordinates are NaN, or a patch of 0 or -1, are no part of a source.
    - An unstructured grid, or stations, have latitude and longitude on one dimension. Stations that share a
      place are told apart by their labels, or by their order in equal lists.
    - A numeric axis is matched by name, with its ``units`` converted. Levels also match by ``standard_name``,
      or if both are pressures. An axis with a ``modulo`` attribute wraps, unless one gap is over 1.5 times as
      wide as every other.
    - Labels are matched and never interpolated. They are text, dates, a ``cf_role``, or whole numbers named
      ``station``, ``station_id``, ``location``, ``id``, ``scale``, ``component`` or ``variable``.
    - A single place maps to itself alone, and a dimension with no coordinate to one of the same size.

    A target may also be scattered points with several coordinates along one dimension, or scalar coordinates
    such as ``sel(level=500)`` leaves. Points with NaN coordinates give NaN.

    **Cells** of a rectilinear grid have meridians and parallels for edges, and others have great circles.
    Overlaps are exact on the sphere. Without CF bounds, edges lie midway between a rectilinear grid's points,
    a curvilinear grid has a corner amid each four points, and an unstructured one has Voronoi cells. Stated
    corners may go either way round, repeat or end in NaN, and a cell may be concave or hold a pole. A cell
    with no area gets NaN. If most points lie outside their stated cells, the corners are inferred, with a
    warning.

    **Missing values.** A source cell is invalid if it is NaN, equals the ``missing_value`` or ``_FillValue``
    attribute, or is masked. Weights are renormalised over the valid cells. A variable ``mask`` in the target
    leaves NaN where it is 0.

    **Limits.**

    - ``"auto"`` leaves a coarse cell empty unless the source covers all of it. So a mesh that leaves out land
      loses the cells on its coasts. Keep the land points and mask them, or use ``"conservative"``.
    - An unstructured source is interpolated over its convex hull, less triangles with a side over 60°, and so
      across any land that it leaves out.
    - Without a halo, the cells inferred at the two poles of a tripolar grid, which lie on land, do not quite
      meet. A cell whose edges cross, or that is under 5 m wide, may differ from CDO's.
    - A grid with only a ``grid_mapping`` lies on a sphere of 6371 km unless it says otherwise. Two grids in
      one projection are regridded in its plane.
    - Levels are interpolated linearly in their coordinate, not in the logarithm of pressure, and must not
      vary from place to place.
    - The regridded dimensions of a Dask array are joined into one chunk.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> fine = xr.DataArray([1.0, 3.0, 5.0, 7.0], {"x": [0.5, 1.5, 2.5, 3.5]})
    >>> g = xmmda.regridder(fine, xr.Dataset(coords={"x": [1.0, 3.0]}), method="conservative")
    >>> g(fine).values
    array([2., 6.])
    """
    if not 0 <= min_cover <= 1:
        raise OptionError(f"min_cover is {min_cover}; give a share between 0 and 1")
    ours, theirs = on_common_ground(template_of(source), template_of(target))
    mask, target_mask = _mask_of(source) if mask is None else mask, _mask_of(target)
    pairs = pair_coordinates(ours, theirs)
    if not pairs:
        raise InputError(
            f"the source (coordinates: {listed(ours.coords)}) and the target ({listed(theirs.coords)}) "
            "have no axis in common; give both a latitude and longitude, or coordinates of the same name"
        )
    masked_dims = {dim for side in (mask, target_mask) for dim in getattr(side, "dims", ())}
    pairs = [p for p in pairs if not _same_levels(p) or masked_dims.intersection(p.source_dims)] or pairs
    ours = reduced(ours, (coordinate for pair in pairs for coordinate in pair.source))
    theirs = reduced(theirs, (coordinate for pair in pairs for coordinate in pair.target))

    matrix = grid_matrix(
        ours,
        theirs,
        method,
        source_bounds=cell_bounds(source, ours, corners=method in AVERAGING),
        target_bounds=cell_bounds(target, theirs, corners=method in AVERAGING),
    )
    if target_mask is not None:
        matrix = sparse.csr_array(sparse.diags_array(mask_on(theirs, target_mask).astype(float)) @ matrix)
    wanted = _field_names(target)
    variables = tuple(sorted(wanted)) if wanted and wanted < _field_names(source) else None
    return Regridder(Weights(matrix, mask_on(ours, mask), ours, theirs, method, min_cover, variables))


def open_regridder(
    path: str | os.PathLike[str], source: Labelled | None = None, target: Labelled | None = None
) -> Regridder:
    """Read a regridder from `Regridder.to_netcdf`, or a weight file from CDO, SCRIP, ESMF or xESMF.

    Parameters
    ----------
    path
        The NetCDF file.
    source, target
        Anything on the two grids. They are checked against the file, and give another program's grids
        your names in place of ``lat`` and ``lon``. xESMF's files hold no grids, and need both.

    Returns
    -------
    Regridder
        The map, to call on data.

    Notes
    -----
    Weights that are normalised by a target cell's whole area, as ESMF's and xESMF's are by default, are
    divided by the part of it that the source covers, so a uniform field stays uniform. CDO's bicubic,
    second-order and largest-area-fraction weights are refused, since they are not a matrix on the values
    alone. The ESMF and xESMF readers are tested on files built to those layouts, not on those programs' own
    output.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> fine = xr.DataArray([1.0, 3.0, 5.0, 7.0], {"x": [0.5, 1.5, 2.5, 3.5]})
    >>> g = xmmda.regridder(fine, xr.Dataset(coords={"x": [1.0, 3.0]}), method="conservative")
    >>> g.to_netcdf("map.nc")
    >>> xmmda.open_regridder("map.nc")(fine).values
    array([2., 6.])
    """
    ours, theirs = (None if side is None else template_of(side) for side in (source, target))
    try:
        # From an image, for the reason in disk/handles.py.
        with xr.open_datatree(Path(path).expanduser().read_bytes(), engine="netcdf4") as tree:
            if VERSION_ATTRIBUTE not in tree.attrs:
                return Regridder(foreign_weights(tree.to_dataset(), path, ours, theirs))
            stored = Regridder(stored_weights(tree, path))
    except XmmdaError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        cause = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}".splitlines()[0]
        raise FileError(
            f"{path}: cannot read a regridder ({cause}); check the path, or make it again"
        ) from error
    for given, grid, side in ((ours, stored.source, "source"), (theirs, stored.target, "target")):
        if given is not None:
            require_on_grid(given, grid, f"the {side} given for {path}")
    return stored


def _mask_of(data: Labelled) -> xr.DataArray | None:
    return data[MASK] if MASK in (data.variables if isinstance(data, xr.Dataset) else data.coords) else None


def _same_levels(pair: Pair) -> bool:
    ours, theirs = pair.source[0], pair.target[0]
    return pair.kind == "level" and ours.ndim == 1 and same_coordinate(ours.variable, theirs.variable)


def _field_names(data: Labelled) -> set[str]:
    data = with_horizontal_coords(data)
    if not isinstance(data, xr.Dataset):
        return set()
    of_grid = {MASK, *bounds_names(data).values()}
    return {str(name) for name, field in data.data_vars.items() if name not in of_grid and field.ndim}
