"""The Dask tasks that cut a simulation into tiles."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import dask.array as da

from xcascade.cf.series import Series
from xcascade.chunking.graph import Chunks, Graph, Index, gather_steps, iterate_blocks, rechunk
from xcascade.chunking.long_series import (
    SeriesRechunk,
    Span,
    add_rechunk_tasks,
    plan_series_rechunk,
)
from xcascade.disaggregation.simulation import Simulation, tile_cells, tile_of
from xcascade.disaggregation.suitability import RangeWatch


class Tiling:
    """Tasks that make the tiles of a simulation."""

    def __init__(
        self,
        run: Simulation,
        name: str,
        chunks: Chunks,
        *identity: Any,
        periods: Sequence[Span] = (),
    ) -> None:
        """If tiles are long, give their `periods` in days: large input then waits on disk."""
        self.run, self.chunks = run, chunks
        reaches = [run.reach(*period) for period in periods]
        inputs = (run.rain, run.temperature)
        self._inputs = [None if own is None else self._cut(own, reaches) for own in inputs]
        turnings = [own for own in self._inputs if isinstance(own, SeriesRechunk)]
        self.graph = Graph(
            name,
            [own.values if isinstance(own, SeriesRechunk) else own for own in self._inputs],
            chunks,
            reaches,
            run.generator,
            run.arrays,
            run.cell_arguments(),
            run.rain.axis,
            run.seed,
            run.step,
            *identity,
        )
        if turnings:
            add_rechunk_tasks(self.graph, turnings)

    def _cut(self, series: Series, reaches: list[Span]) -> SeriesRechunk | da.Array:
        values, per_day = gather_steps(series.data.data), series.axis.steps_per_day
        rows = [(low * per_day, high * per_day) for low, high in reaches]
        if turning := plan_series_rechunk(values, self.chunks, rows):
            return turning
        steps = values.chunks[0] if isinstance(values, da.Array) else (len(values),)
        # A lazy result needs the same name each time, or its store could not be resumed.
        return rechunk(values, (steps, *self.chunks), hashed=self.run.lazy)

    @cached_property
    def columns(self) -> dict[Index, Any]:
        """The `Cells` of each block."""
        run, graph = self.run, self.graph
        arrays = graph.named(run.arrays)
        return {
            index: graph.task(
                "tables",
                tile_cells,
                run.generator,
                arrays,
                *run.cell_arguments(where),
            )
            for index, where in iterate_blocks(self.chunks)
        }

    def watch(self) -> Any:
        """For the tiles that together make up the series of one block."""
        return self.graph.constant("watch", RangeWatch(self.run.rain.axis.days))

    def tile(self, index: Index, start: int, stop: int, watch: Any = None) -> Any:
        """The days `start` to `stop` of one block."""
        low, high = self.run.reach(start, stop)
        rain, temperature = (
            None if series is None else self._window(values, series, index, (low, high))
            for values, series in zip(
                self._inputs, (self.run.rain, self.run.temperature), strict=True
            )
        )
        return self.graph.task(
            "tile",
            tile_of,
            self.columns[index],
            rain,
            temperature,
            self.run.rain.axis.first_day + low,
            slice(start - low, stop - low),
            self.run.rain.axis.steps_per_day,
            watch,
        )

    def _window(self, values: Any, series: Series, index: Index, days: Span) -> Any:
        start, stop = (day * series.axis.steps_per_day for day in days)
        if isinstance(values, SeriesRechunk):
            return values.window(index, start, stop)
        return self.graph.window(values, start, stop, index)
