"""Figures as files."""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from xcascade.io.common.files import write_atomically


def save_figure(
    draw: Callable[[xr.Dataset], Figure], data: xr.Dataset, path: Path, overwrite: bool
) -> None:
    """Draw without a screen, and write the picture."""
    plt.switch_backend("agg")
    figure = draw(data)
    with write_atomically(path, overwrite) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)
