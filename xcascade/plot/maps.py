"""Values drawn where they lie: on the cells of a grid, on regions, or at stations.

Everything is placed by its true longitude and latitude. On plain axes these are the coordinates,
with a degree of longitude shortened by the cosine of the latitude, so a map needs no extra. On
Cartopy's axes, Cartopy projects them. Nothing is downloaded.
"""

import importlib.util
import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import matplotlib.path
import numpy as np
import pyproj
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.ticker import FuncFormatter, MaxNLocator

from xcascade.cf.find import METRES, attribute_text
from xcascade.cf.grid import coordinate_pair, horizontal_dims, lat_lon, unit_vectors
from xcascade.errors import InputError, require
from xcascade.io.writers.gis import add_outer_ring, unwrap_longitudes
from xcascade.plot.figures import escape

HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "edgecolor": "0.25", "linewidth": 0}
_HATCH_WIDTH = 0.4  # points
NO_VALUE = "0.85"
_MOST_LEVELS = 50
_MOST_NAMES = 8  # More names of regions would hide the map.


def make_colour_scale(
    values: np.ndarray, levels: int | Sequence[float] | None, neutral: float | None, sign: int = 1
) -> ScalarMappable:
    """Steps of colour that fit the values.

    Args:
        values: All that the scale is to show.
        levels: The edges of the steps, or about how many there are to be. By default about ten.
        neutral: The value that means no change. Wetter values are green and drier ones brown. With
            None, the scale runs from yellow to blue.
        sign: -1 if it is the lower values that are wetter, as with return periods.
    """
    known = values[~np.isnan(values)]
    if levels is None or isinstance(levels, Integral):
        edges = _fit_edges(
            known[np.isfinite(known)], 10 if levels is None else int(levels), neutral
        )
    else:
        edges = _check_edges(levels)
    below, above = bool((known < edges[0]).any()), bool((known > edges[-1]).any())
    centres = np.concatenate([[edges[0] - 1e-9], (edges[:-1] + edges[1:]) / 2, [edges[-1] + 1e-9]])
    centres = centres[0 if below else 1 : None if above else -1]
    # The darkest colours are left out, since hatching would not show on them.
    if neutral is None:
        colours = colormaps["YlGnBu"](np.linspace(0.05, 0.8, centres.size))
    else:
        lower, higher = (centres < neutral).sum(), (centres >= neutral).sum()
        shades = np.linspace(0.06, 0.38, max(lower, higher))
        offsets = np.concatenate([-shades[:lower][::-1], shades[:higher]])
        colours = colormaps["BrBG"](0.5 + sign * offsets)
    palette: Any = ListedColormap(colours[int(below) :][: edges.size - 1])
    palette = palette.with_extremes(bad=NO_VALUE, under=colours[0], over=colours[-1])
    arrows = {(True, True): "both", (True, False): "min", (False, True): "max"}
    palette.colorbar_extend = arrows.get((below, above), "neither")
    return ScalarMappable(BoundaryNorm(edges, edges.size - 1), palette)


def _fit_edges(values: np.ndarray, count: int, neutral: float | None) -> np.ndarray:
    """Round edges that span the values. On a large map, the outermost 1 % may lie beyond them."""
    if not 1 <= count <= _MOST_LEVELS:
        raise InputError(f"levels={count} must be from 1 to {_MOST_LEVELS}, or a list of edges.")
    values = values if values.size else np.array([neutral or 0.0])
    low, high = np.quantile(values, [0.005, 0.995] if values.size > 1000 else [0, 1])
    if np.isclose(low, high):
        low, high = low - 1, high + 1
    if neutral is not None and values.min() < neutral < values.max():
        low, high = min(low, neutral), max(high, neutral)
    reach = max(-low, high)
    if neutral == 0 and min(-low, high) > reach / 4:  # Both signs matter, and get the same reach.
        low, high, count = -reach, reach, round(count * min(2 * reach / (high - low), 1.5))
    edges = np.asarray(MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high))
    if neutral is not None and edges[0] < neutral < edges[-1]:
        edges = np.union1d(edges.round(9), [neutral])
    return edges


def _check_edges(levels: Any) -> np.ndarray:
    edges = np.asarray(levels)
    is_list = edges.dtype.kind in "fiu" and edges.ndim == 1 and 2 <= edges.size <= _MOST_LEVELS
    if not (is_list and np.isfinite(edges).all() and (edges[1:] > edges[:-1]).all()):
        raise InputError(
            f"levels={levels!r} must be 2 to {_MOST_LEVELS} rising numbers, such as "
            "[0, 10, 20, 30], or a count."
        )
    return edges.astype(float)


def open_projection(projection: Any) -> Any:
    """Cartopy's projection, from one of its own or from anything that pyproj reads."""
    ccrs = require("cartopy.crs", extra="gis")
    if isinstance(projection, ccrs.Projection):
        return projection
    try:
        crs = pyproj.CRS(projection)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"projection={projection!r} is unknown. Give one of Cartopy's, or a code such as "
            "'EPSG:3035'."
        ) from error
    if crs.is_geographic:
        return ccrs.PlateCarree()
    if crs.area_of_use is None:
        raise InputError("This projection does not say where it holds. Give one of Cartopy's.")
    opened = ccrs.Projection(crs)
    # A country often reaches beyond the zone that its usual projection is meant for.
    west, east, south, north = opened.bounds
    margin = min(east - west, north - south)
    opened.bounds = (west - margin, east + margin, south - margin, north + margin)
    return opened


def is_projected(panel: Axes) -> bool:
    """Whether these axes are Cartopy's."""
    return isinstance(getattr(panel, "projection", None), pyproj.CRS)


def _in_degrees(panel: Axes) -> Any:
    """The transform for what is given in longitude and latitude."""
    if is_projected(panel):
        return require("cartopy.crs", extra="gis").PlateCarree()
    return panel.transData


class MapPlaces(ABC):
    """The places of a result, ready to be drawn with any values."""

    dims: Sequence[Hashable]
    x: np.ndarray  # of points that span the map: the longitude, unless `axis_labels` are given
    y: np.ndarray
    axis_labels: tuple[str, str] | None = None  # of x and y, if the place on Earth is unknown
    margin = 0.04  # around the places, as a share of the map

    @abstractmethod
    def draw(
        self, panel: Axes, values: xr.DataArray, hatched: xr.DataArray | None, scale: ScalarMappable
    ) -> None:
        """Colour the places by `values`, and hatch some."""

    @property
    def stretch(self) -> float:
        """How much longer a unit of y is than one of x."""
        if self.axis_labels:
            return 1.0
        return 1 / max(np.cos(np.radians(np.mean(self._span(self.y)))), 0.2)

    @property
    def height_to_width(self) -> float:
        """The shape of the map."""
        return self.stretch * np.ptp(self._span(self.y)) / np.ptp(self._span(self.x))

    def _span(self, values: np.ndarray) -> tuple[float, float]:
        low, high = np.nanmin(values), np.nanmax(values)
        margin = self.margin * (high - low) if high > low else 0.5
        return low - margin, high + margin

    def frame(self, panel: Axes, *, label_x: bool, label_y: bool) -> None:
        """Zoom to the places, unless the caller has set the view, and add the graticule."""
        if is_projected(panel):
            self._frame_projected(panel, label_x, label_y)
            return
        if panel.get_autoscale_on():
            panel.set(xlim=self._span(self.x), ylim=self._span(self.y))
        panel.set_aspect(self.stretch)
        panel.tick_params(labelbottom=label_x, labelleft=label_y, labelsize="small", length=2)
        for axis, sides in ((panel.xaxis, "EW"), (panel.yaxis, "NS")):
            axis.set_major_locator(_graticule_locator())
            if not self.axis_labels:
                axis.set_major_formatter(FuncFormatter(lambda at, _, s=sides: _name_degrees(at, s)))
        if self.axis_labels:
            panel.set_xlabel(self.axis_labels[0] if label_x else "")
            panel.set_ylabel(self.axis_labels[1] if label_y else "")
        else:
            panel.set_axisbelow(False)
            panel.grid(color="0.3", linewidth=0.4, alpha=0.4)

    def _frame_projected(self, panel: Any, label_x: bool, label_y: bool) -> None:
        if panel.get_autoscale_on():
            lon, lat = self.x, self.y
            if lon.size == 1:  # Show its surroundings.
                lon, lat = np.meshgrid(self._span(lon), self._span(lat))
            points = panel.projection.transform_points(_in_degrees(panel), lon, lat)
            points = points.reshape(-1, 3)[np.isfinite(points).all(axis=-1).ravel()]
            if not points.size:
                raise InputError("The projection does not show these places. Choose another.")
            panel.set(xlim=self._span(points[:, 0]), ylim=self._span(points[:, 1]))
        gridliner = require("cartopy.mpl.gridliner", extra="gis").Gridliner
        if not any(isinstance(artist, gridliner) for artist in panel.get_children()):
            sides = {"bottom": "x" if label_x else False, "left": "y" if label_y else False}
            panel.gridlines(
                draw_labels=sides if label_x or label_y else False,
                xlocs=_graticule_locator(),
                ylocs=_graticule_locator(),
                x_inline=False,
                y_inline=False,
                rotate_labels=False,
                xlabel_style={"size": "small"},
                ylabel_style={"size": "small"},
                color="0.3",
                linewidth=0.4,
                alpha=0.4,
            )


def _graticule_locator() -> MaxNLocator:
    return MaxNLocator(4, steps=[1, 2, 5, 10])


def _name_degrees(degrees: float, sides: str) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    return f"{abs(degrees):g}°" + ("" if degrees in (0, -180) else sides[int(degrees < 0)])


class GridCells(MapPlaces):
    """The cells of a grid. Their edges lie midway between the centres."""

    margin = 0.0

    def __init__(self, field: xr.DataArray) -> None:
        self.dims = horizontal_dims(field)
        if place := lat_lon(field):
            y, x = place[0], place[1].copy(data=unwrap_longitudes(place[1].values))
        else:
            y, x, self.axis_labels = _find_native_axes(field)
        self._order = {axis.dims[0]: np.argsort(axis.values) for axis in (y, x) if axis.ndim == 1}
        self._sizes = {dim: field.sizes[dim] for dim in self.dims}
        centres = np.stack([self.arrange(y), self.arrange(x)], axis=-1).astype(float)
        if place and y.ndim == 2:  # Degrees cannot be averaged around a pole, but directions can.
            east, north, up = _find_corners(unit_vectors(centres[..., 0], centres[..., 1]))
            self.y = np.degrees(np.arctan2(up, np.hypot(east, north)))
            self.x = unwrap_longitudes(np.degrees(np.arctan2(north, east)))
        else:
            self.y, self.x = _find_corners(centres)
            self.y = self.y.clip(-90, 90) if place else self.y

    def arrange(self, values: xr.DataArray) -> np.ndarray:
        """The values over (row, column), in the order of the corners `x` and `y`."""
        return values.variable.set_dims(self._sizes).isel(self._order).values

    def draw(
        self, panel: Axes, values: xr.DataArray, hatched: xr.DataArray | None, scale: ScalarMappable
    ) -> None:
        where: dict[str, Any] = {"transform": _in_degrees(panel), "shading": "flat"}
        # Cartopy masks the cells on a map's seam, so masked cells must be transparent.
        colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap.with_extremes(bad="none")}
        field = _drawable(self.arrange(values))
        panel.pcolormesh(self.x, self.y, field, rasterized=True, **colours, **where)
        if hatched is not None and hatched.any():
            marks = np.where(self.arrange(hatched), 1.0, np.nan)
            panel.pcolor(self.x, self.y, marks, **HATCH, **where).set_hatch_linewidth(_HATCH_WIDTH)
        if np.isnan(field).any():
            empty, grey = np.where(np.isnan(field), 1.0, np.nan), ListedColormap([NO_VALUE])
            panel.pcolormesh(self.x, self.y, empty, cmap=grey, rasterized=True, **where)


def _find_corners(centres: np.ndarray) -> np.ndarray:
    """From centres over (row, column, coordinate) to corners over (coordinate, row, column)."""
    ring = add_outer_ring(centres)
    return np.moveaxis(ring[:-1, :-1] + ring[1:, :-1] + ring[:-1, 1:] + ring[1:, 1:], -1, 0) / 4


def _find_native_axes(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, tuple[str, str]]:
    """The axes y and x of a grid that does not say where on Earth it lies, and labels of x, y."""
    if (axes := coordinate_pair(field, "y", "x")) is None:
        rows, columns = horizontal_dims(field)
        return field[rows], field[columns], (f"{columns} (cell)", f"{rows} (cell)")
    y, x = axes
    units = attribute_text(x, "units")
    if units in METRES:
        metres = 1.0 if abs(y).max() > 20_000 else METRES[units]  # RADKLIM calls its metres km.
        return y * metres / 1000, x * metres / 1000, ("x (km)", "y (km)")
    if units.startswith("deg") or x.name == "rlon":
        return y, x, ("Rotated longitude (°)", "Rotated latitude (°)")
    return y, x, (str(x.name), str(y.name))


def _drawable(values: np.ndarray) -> np.ndarray:
    """Infinity, as of a return period, is beyond the scale; matplotlib would call it missing."""
    return np.clip(values, -1e30, 1e30)


class RegionPolygons(MapPlaces):
    """Regions as filled polygons. Small ones lie on top, so that nested catchments show."""

    def __init__(self, field: xr.DataArray) -> None:
        shapely = require("shapely", extra="gis")
        self.dims = field["outline"].dims
        shapes = shapely.from_wkt(field["outline"].values.ravel().tolist())
        self._order = np.argsort(-shapely.area(shapes), kind="stable")
        shapes = shapes[self._order]
        self._names = field["region"].values.ravel()[self._order]
        # Normalised, holes run against their polygon's direction, and so stay unfilled.
        self._paths = [
            matplotlib.path.Path.make_compound_path(
                *(matplotlib.path.Path(ring, closed=True) for ring in _list_lines([shape]))
            )
            for shape in shapely.normalize(shapes)
        ]
        self._inner_points = shapely.get_coordinates(shapely.point_on_surface(shapes))
        self.x, self.y = shapely.get_coordinates(shapes).T

    def draw(
        self, panel: Axes, values: xr.DataArray, hatched: xr.DataArray | None, scale: ScalarMappable
    ) -> None:
        ordered = _drawable(values.values.ravel()[self._order])
        polygons = PathCollection(self._paths, transform=_in_degrees(panel), edgecolor="0.15")
        polygons.set(array=ordered, norm=scale.norm, cmap=scale.cmap, linewidth=0.6)
        panel.add_collection(polygons, autolim=False)
        marks = np.zeros(ordered.size, bool) if hatched is None else hatched.values.ravel()
        marks = marks[self._order]
        # From the first hatched one on, each is drawn again, to cover the hatching under it.
        for number in np.flatnonzero(np.maximum.accumulate(marks)):
            cover = PathCollection([self._paths[number]], transform=_in_degrees(panel))
            cover.set(facecolor=scale.to_rgba(ordered[[number]]), edgecolor="0.15", linewidth=0.6)
            cover.set(hatch=HATCH["hatch"] if marks[number] else None, hatch_linewidth=_HATCH_WIDTH)
            panel.add_collection(cover, autolim=False)
        if len(self._names) <= _MOST_NAMES:
            _write_names(panel, self._names, self._inner_points)


def _write_names(panel: Axes, names: Sequence[Any] | np.ndarray, points: np.ndarray) -> None:
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small", "clip_on": True}
    for name, (lon, lat) in zip(names, points, strict=True):
        panel.text(lon, lat, escape(name), transform=_in_degrees(panel), path_effects=halo, **style)


class StationPoints(MapPlaces):
    """Stations, or scattered cells, as discs."""

    margin = 0.1

    def __init__(self, field: xr.DataArray, lat: xr.DataArray, lon: xr.DataArray) -> None:
        self.dims = horizontal_dims(field)
        sizes = {dim: field.sizes[dim] for dim in self.dims}
        self.y = lat.variable.set_dims(sizes).values.ravel()
        self.x = unwrap_longitudes(lon.variable.set_dims(sizes).values.ravel())

    def draw(
        self, panel: Axes, values: xr.DataArray, hatched: xr.DataArray | None, scale: ScalarMappable
    ) -> None:
        discs: dict[str, Any] = {"s": 70, "transform": _in_degrees(panel), "zorder": 3}
        colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap, "plotnonfinite": True}
        flat = _drawable(values.transpose(*self.dims).values.ravel())
        panel.scatter(self.x, self.y, c=flat, edgecolor="0.15", linewidth=0.6, **colours, **discs)
        if hatched is not None and hatched.any():
            marks = hatched.transpose(*self.dims).values.ravel()
            style: dict[str, Any] = HATCH | {"hatch": "////////"}
            hatching = panel.scatter(self.x[marks], self.y[marks], **style, **discs)
            hatching.set_hatch_linewidth(_HATCH_WIDTH)


def find_map_places(
    field: xr.DataArray, dims: Sequence[Hashable], *, as_points: bool
) -> MapPlaces | None:
    """How the places along `dims` are drawn on a map; None if they make no map.

    Stations make one only `as_points`. Regions make one if they have outlines and Shapely is there.
    """
    has_outlines = "outline" in field.coords and set(field["outline"].dims) == set(dims)
    if has_outlines and importlib.util.find_spec("shapely"):
        return RegionPolygons(field)
    across = horizontal_dims(field)
    if set(across) != set(dims):
        return None
    place = lat_lon(field)
    is_grid = len(across) == 2 and min(field.sizes[dim] for dim in across) > 1
    if is_grid and (place is None or all(np.isfinite(axis).all() for axis in place)):
        return GridCells(field)
    if place and (as_points or is_grid) and all(np.isfinite(axis).any() for axis in place):
        return StationPoints(field, *place)
    return None


@dataclass(frozen=True)
class Outlines:
    """Borders, rivers or the like, to be drawn over a map."""

    lines: list[np.ndarray]  # each over (point, 2): longitude and latitude
    names: dict[Any, np.ndarray]  # where each is written

    def draw(self, panel: Axes) -> None:
        """Draw them without changing the view."""
        lines = LineCollection(self.lines, color="0.1", linewidth=0.8, capstyle="round")
        lines.set_transform(_in_degrees(panel))
        panel.add_collection(lines, autolim=False)
        if len(self.names) <= _MOST_NAMES:
            _write_names(panel, list(self.names), np.array(list(self.names.values())))


def open_outlines(source: Any) -> Outlines:
    """Read polygons or lines in any projection, or trace the borders in a map of labels."""
    if isinstance(source, xr.DataArray):
        return _trace_borders(source)
    geopandas = require("geopandas", extra="gis")
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise InputError(f"There is no file {path} with outlines.")
        try:
            source = geopandas.read_file(path)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"{path.name} cannot be read as outlines ({error}). Give GeoJSON, a GeoPackage or "
                "a Shapefile."
            ) from error
    if not isinstance(source, geopandas.GeoDataFrame | geopandas.GeoSeries) or source.crs is None:
        raise InputError(
            "outlines= takes shapes that name their projection (a GeoDataFrame or its file), or a "
            "map of labels."
        )
    shapes = source.geometry.dropna()
    shapes = shapes[shapes.length.values > 0] if shapes.crs.is_projected else shapes
    if shapes.crs.is_projected:  # A straight edge bends in another projection.
        shapes = shapes.segmentize(shapes.length.values / 200)
    return Outlines(_list_lines(shapes.to_crs("EPSG:4326").values), {})


def _list_lines(shapes: Any) -> list[np.ndarray]:
    """The points of each line, and of each ring of the polygons."""
    shapely = require("shapely", extra="gis")
    parts = shapely.get_parts(shapely.get_parts(shapes))  # A collection may hold multipolygons.
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    return [shapely.get_coordinates(line) for line in lines]


def _trace_borders(labels: xr.DataArray) -> Outlines:
    """The edges between cells whose labels differ."""
    cells = find_map_places(labels, labels.dims, as_points=False)
    if not isinstance(cells, GridCells) or cells.axis_labels:
        raise InputError("A map of labels must be a grid with latitude and longitude.")
    names = cells.arrange(labels.fillna("") if labels.dtype == object else labels)
    names = np.array(names.tolist(), str)
    corners = np.stack([cells.x, cells.y], axis=-1)
    across = np.stack([corners[1:-1, :-1], corners[1:-1, 1:]], axis=2)[names[1:] != names[:-1]]
    along = np.stack([corners[:-1, 1:-1], corners[1:, 1:-1]], axis=2)[names[:, 1:] != names[:, :-1]]
    centres = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    named: Any = np.unique(names[names != ""]) if labels.dtype.kind in "OUT" else []
    return Outlines([*across, *along], {name: centres[names == name].mean(0) for name in named})
