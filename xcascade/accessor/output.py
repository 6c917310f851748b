"""The methods of `.cascade` that write files and draw figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from xcascade.accessor.base import AccessorBase, check_hints
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from os import PathLike

    from matplotlib.figure import Figure

    from xcascade.cf.find import Source
    from xcascade.cf.time_axis import Duration
    from xcascade.generators.parameters import Stored


class OutputMethods(AccessorBase):
    @checked_flags
    def write(
        self, path: str | PathLike[str], *, overwrite: bool = False, missing_as_dry: bool = False
    ) -> None:
        """Write a result in the format that the file's ending names.

        | Ending | Format |
        |---|---|
        | ``.nc``, ``.zarr``, ``.csv`` | CF NetCDF, a Zarr store, a table |
        | ``.tif``, ``.gpkg`` | GeoTIFF for maps, GeoPackage for regions (extra `gis`) |
        | ``.dat``, ``.dfs0`` | Rain for SWMM; rain for MIKE (extra `mike`) |

        A file appears whole or not at all. A Zarr store is written tile by tile, and the same call
        goes on with an unfinished one. An ensemble's statistics are those of the members written.

        Args:
            path: The file.
            overwrite: Replace what has this name. Default: False.
            missing_as_dry: Write gaps as dry for a sewer model. Otherwise SWMM's format refuses
                them, and MIKE's marks them. Default: False.

        Examples:
            >>> days = xc.read("model.nc").isel(scenario=0, member=0, time=slice(10))
            >>> days.cascade.disaggregate("params.nc").cascade.write("ten_days.nc", overwrite=True)
            >>> xr.load_dataset("ten_days.nc").pr.dims
            ('sample', 'time', 'lat', 'lon')
        """
        from xcascade.ensemble.agreement import refresh_statistics
        from xcascade.io.write import write

        write(
            refresh_statistics(self._data), path, overwrite=overwrite, missing_as_dry=missing_as_dry
        )

    def plot_change(
        self,
        *,
        ax: Any = None,
        min_agreement: float = 0.8,
        variable: str = "change",
        levels: int | Sequence[float] | None = None,
        outlines: Any = None,
        projection: Any = None,
    ) -> Figure:
        """Draw a map for each scenario, period, duration and return period.

        Grids and regions are drawn at their true longitude and latitude. Stations get dots with
        their range, and a single site a chart over duration. Of an ensemble, the median is drawn.
        Hatching marks what may be chance: in an ensemble, where `robustness` is not "robust
        change"; in a single run, where the range of the change includes zero.

        Args:
            ax: Matplotlib's or Cartopy's axes, as many as there are panels. Default: a new figure.
            min_agreement: The share (0 to 1) of the members that must agree in sign for a cell
                not to be hatched. Default: 0.8, as in `robustness`.
            variable: What to show, such as "depth", "future_return_period" or "robustness".
                Default: "change".
            levels: The edges of the colour steps, or about how many there are to be. Default:
                some ten that fit the values.
            outlines: Polygons or lines to draw on top, as a GeoDataFrame or a file (extra `gis`);
                or a map of labels. Default: none.
            projection: One of Cartopy's, or a code such as "EPSG:3035" (extra `gis`). Default:
                longitude and latitude, true to scale at the map's middle.

        Examples:
            >>> run = xc.read("model.nc").isel(scenario=1, member=0, lat=slice(2), lon=slice(2))
            >>> change = run.cascade.extreme_change(
            ...     "params.nc", reference=(1971, 2000), periods={"far": (2071, 2100)},
            ...     durations=["1h"], return_periods=[10], samples=2,
            ... )
            >>> figure = change.cascade.plot_change(variable="depth")
            >>> figure.axes[-1].get_ylabel()
            'Future depth (mm)'
        """
        from xcascade.plot.change import plot_change

        return plot_change(
            self._data,
            ax=ax,
            min_agreement=min_agreement,
            variable=variable,
            levels=levels,
            outlines=outlines,
            projection=projection,
        )

    def plot_change_boxes(self, *, ax: Any = None) -> Figure:
        """Draw the change by scenario and period as box plots over all cells and members.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.change import plot_change_boxes

        return plot_change_boxes(self._data, ax=ax)

    def plot_trend(self, *, ax: Any = None) -> Figure:
        """Draw the change through the century, from a result made with ``trend=True``.

        Each scenario has a colour, and each duration and return period a panel. Up to six regions
        or stations get a row each; of more, the median is drawn. The band is the range of one run,
        or in an ensemble that of the climate's own change.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.

        Examples:
            >>> run = xc.read("model.nc").isel(scenario=1, member=0, lat=0, lon=0)
            >>> change = run.cascade.extreme_change(
            ...     "params.nc", reference=(1971, 2000), periods={"far": (2071, 2100)},
            ...     durations=["1h"], return_periods=[10], samples=2, trend=True,
            ... )
            >>> change.cascade.plot_trend().axes[0].get_title()
            '1 h, 10 years'
        """
        from xcascade.plot.warming import plot_trend

        return plot_trend(self._data, ax=ax)

    def plot_scaling(
        self,
        params: Stored | Mapping[str, Stored],
        *,
        temperature: Source | None = None,
        duration: Duration = "1h",
        samples: int = 5,
        seed: int = 0,
        ax: Any = None,
        **hints: Any,
    ) -> Figure:
        """Draw the peaks of a sub-daily record against temperature, with those of a generator.

        A point is the 90th percentile of the peaks of wet days in a class of 2 K. The generator
        splits the record's own daily totals. A dashed line shows what it makes of the warmest days
        when they are 3 and 6 K warmer still. A dotted line rises by 7 % per kelvin.

        Args:
            params: What `fit` returned, its path or "central_europe"; or a dict of several by name.
            temperature: Daily or finer, with its own time axis. Default: the one beside the rain.
            duration: Of the peaks, under a day. Default: "1h".
            samples: How many simulations make the band; by default 5.
            seed: The same seed gives the same figure; by default 0.
            ax: Matplotlib axes to draw on. Default: a new figure.
            **hints: What the input does not say of itself; see the class. Default: none.

        Examples:
            >>> gauge = xc.read("radar.nc").isel(lat=0, lon=0).sel(time=slice("2016", None))
            >>> tas = xc.read("temperature.nc")
            >>> figure = gauge.cascade.plot_scaling("params.nc", temperature=tas, samples=1)
            >>> figure.axes[0].get_xlabel()
            'Daily mean temperature (°C)'
        """
        from xcascade.plot.warming import plot_scaling

        return plot_scaling(
            self._data,
            params,
            temperature=temperature,
            duration=duration,
            samples=samples,
            seed=seed,
            ax=ax,
            hints=check_hints(hints),
        )

    def plot_levels(self, *, ax: Any = None) -> Figure:
        """Draw depth-duration-frequency curves with their ranges, as means over members and cells.

        Args:
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.rain import plot_levels

        return plot_levels(self._data, ax=ax)

    def plot_parameters(self, *, ax: Any = None) -> Figure:
        """Draw the split probabilities of the ``"classes"`` generator by temperature class.

        Each scale has its own panels. A class with too few splits for an estimate is left blank.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.diagnostics import plot_parameters

        return plot_parameters(self._data, ax=ax)

    def plot_day(self, day: str | None = None, *, ax: Any = None) -> Figure:
        """Draw one day of one series before and after disaggregation.

        Args:
            day: A date such as ``"2090-07-14"``. Default: the wettest day.
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.rain import plot_day

        return plot_day(self._data, day, ax=ax)

    def plot_validation(self, *, ax: Any = None) -> Figure:
        """Draw the errors in a result of `validate`, generator by generator.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.diagnostics import plot_validation

        report: Any = self._data
        return plot_validation(report, ax=ax)
