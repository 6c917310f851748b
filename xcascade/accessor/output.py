"""The methods of `.cascade` that write files and draw figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from xcascade.accessor.base import AccessorBase
from xcascade.errors import checked_flags

if TYPE_CHECKING:
    from os import PathLike

    from matplotlib.figure import Figure


class OutputMethods(AccessorBase):
    @checked_flags
    def write(
        self, path: str | PathLike[str], *, overwrite: bool = False, missing_as_dry: bool = False
    ) -> None:
        """Write to ``.nc`` (CF NetCDF), ``.zarr``, ``.csv`` or ``.dat`` (a SWMM rain file).

        A file appears whole or not at all. A Zarr store is written tile by tile, and the same call
        goes on with an unfinished one. An ensemble's statistics are those of the members written.

        Args:
            path: The file; its ending chooses the format.
            overwrite: Replace what has this name. Default: False.
            missing_as_dry: Allow gaps in a SWMM file, which cannot mark them. Default: False.
        """
        from xcascade.ensemble.agreement import refresh_statistics
        from xcascade.io.write import write

        write(
            refresh_statistics(self._data), path, overwrite=overwrite, missing_as_dry=missing_as_dry
        )

    def plot_change(self, *, ax: Any = None, min_agreement: float = 0.8) -> Figure:
        """A map for each scenario, period, duration and return period, on one diverging scale.

        Cells whose range includes zero are dotted. Stations get dots with their range, and a single
        site a chart over duration. Of an ensemble, the median is drawn.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
            min_agreement: Cells are hatched where a smaller share (0 to 1) of the members agrees
                in sign. Default: 0.8.
        """
        from xcascade.plot.change import plot_change

        return plot_change(self._data, ax=ax, min_agreement=min_agreement)

    def plot_change_boxes(self, *, ax: Any = None) -> Figure:
        """The change by scenario and period as box plots over all cells and members.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.change import plot_change_boxes

        return plot_change_boxes(self._data, ax=ax)

    def plot_levels(self, *, ax: Any = None) -> Figure:
        """Depth-duration-frequency curves and their ranges, as means over samples, members, cells.

        Args:
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.depth_curves import plot_levels

        return plot_levels(self._data, ax=ax)

    def plot_parameters(self, *, ax: Any = None) -> Figure:
        """The split probabilities of the ``"classes"`` generator by temperature class.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.diagnostics import plot_parameters

        return plot_parameters(self._data, ax=ax)

    def plot_day(self, day: str | None = None, *, ax: Any = None) -> Figure:
        """One day of one series before and after disaggregation.

        Args:
            day: A date such as ``"2090-07-14"``. Default: the wettest day.
            ax: Matplotlib axes to draw on. Default: a new figure.
        """
        from xcascade.plot.rain import plot_day

        return plot_day(self._data, day, ax=ax)

    def plot_validation(self, *, ax: Any = None) -> Figure:
        """The errors in a result of `validate`, generator by generator.

        Args:
            ax: Matplotlib axes, as many as there are panels. Default: a new figure.
        """
        from xcascade.plot.diagnostics import plot_validation

        report: Any = self._data
        return plot_validation(report, ax=ax)
