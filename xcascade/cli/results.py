"""What a command does with its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xcascade.cli.groups import flattened
from xcascade.cli.scheduler import SchedulerOptions
from xcascade.errors import InputError
from xcascade.io.common.files import check_free

# Options that do not change a result, and those that name files, which count by their stamps.
_NO_SETTINGS = {"output", "overwrite", "workers", "scheduler", "dry_run", "quiet", "plot"}
_NO_SETTINGS |= {"rain", "daily", "source", "params", "temperature", "observed"}
_NO_SETTINGS |= {"temporary_directory"}
_HELD_BYTES = 2**30


def _settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """What an unfinished store remembers of a command.

    Stores of earlier releases must still match, so a new option has a default that is false.
    """
    settings = {k: v for k, v in flattened(options).items() if k not in _NO_SETTINGS and v}
    if len(settings.get("variable", ())) == 1:
        settings["variable"] = settings["variable"][0]
    return settings


def check_picture(path: Path | None, overwrite: bool) -> None:
    """Refuse the name of a picture before the work for it is done."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The picture {path} must end in .png, .pdf or .svg.")
    check_free(path, overwrite)


@dataclass(frozen=True)
class Target:
    """Where a result goes. Made before any work, so that a taken name is refused at once."""

    output: Path
    overwrite: bool
    inputs: Sequence[Path] = ()
    plot: Path | None = None

    def __post_init__(self) -> None:
        from xcascade.io.write import check_output

        own = self.output.resolve()
        local = (path.resolve() for path in self.inputs if isinstance(path, Path))
        if any(own == path or own in path.parents for path in local):
            raise InputError(f"{self.output} is among the inputs; write somewhere else.")
        check_output(self.output, self.overwrite)
        check_picture(self.plot, self.overwrite)

    def save(
        self,
        result: xr.Dataset,
        running: SchedulerOptions,
        options: Mapping[str, Any],
        *,
        draw: Callable[[xr.Dataset], Any] | None = None,
        show: Callable[[xr.Dataset], None] | None = None,
    ) -> None:
        """Write, `draw` and `show` the result, or describe it in a dry run.

        `options` are the command's own.
        """
        from xcascade.io.write import write
        from xcascade.io.writers.estimate import estimate_size
        from xcascade.io.writers.zarr_store import file_stamps

        if options.get("dry_run"):
            print(estimate_size(result, self.output, running.threads))
            return
        identity = {"input files": file_stamps(self.inputs), **_settings(options)}
        # A result that is written piece by piece is read back, not computed again.
        streamed = self.output.suffix.lower() == ".zarr" or (
            self.output.suffix.lower() != ".csv" and result.nbytes > _HELD_BYTES
        )
        with running.progress(f"Writing {self.output.name}") as retitle:
            if (draw or show) and not streamed:
                result = result.compute()
            write(result, self.output, overwrite=self.overwrite, identity=identity, report=retitle)
        if (draw or show) and streamed:
            result = xr.open_dataset(self.output, chunks={})
        if show is not None:
            show(result)
        print(f"Wrote {self.output}")
        if self.plot is not None and draw is not None:
            from xcascade.io.writers.picture import save_figure

            save_figure(draw, result, self.plot, self.overwrite)
            print(f"Wrote {self.plot}")
