"""Split probabilities by temperature class."""

from typing import Any

from matplotlib.figure import Figure

from xcascade.errors import InputError
from xcascade.generators.parameters import load_parameters
from xcascade.plot.figures import COLOURS, finished, panels

_SHOWN = ("temperature_class", "position", "volume_class", "split")


def plot_parameters(params: Any, *, ax: Any = None) -> Figure:
    """A panel for each volume class and position; means over scales and cells."""
    dataset = load_parameters(params).dataset
    if "split_probability" not in dataset or not set(_SHOWN) <= set(
        dataset["split_probability"].dims
    ):
        raise InputError(
            f"The '{dataset.attrs['xcascade_generator']}' generator has no classes of temperature, "
            "position and volume to draw. Fit 'classes', or look at the Dataset itself."
        )
    split = dataset["split_probability"]
    split = split.mean([dim for dim in split.dims if dim not in _SHOWN]).compute()
    names = split["temperature_class"].values.tolist()
    classes = max(len(names) - 1, 1)
    shape = split.sizes["volume_class"], split.sizes["position"]
    figure, axes = panels(ax, *shape, (2.4, 2.3), sharex=True, sharey=True)
    for i, volume in enumerate(split["volume_class"].values):
        for j, position in enumerate(split["position"].values):
            for kind, colour, marker in zip(split["split"].values, COLOURS, "ov^", strict=False):
                own = split.isel(volume_class=i, position=j).sel(split=kind).values
                axes[i, j].plot(own[:classes], marker=marker, color=colour, label=kind)
                axes[i, j].axhline(own[-1], color=colour, linestyle=":", linewidth=1)
            axes[i, j].set(title=f"{position}, {volume} volume", ylim=(0, 1))
            axes[i, j].set_xticks(range(classes), names[:classes], rotation=45, ha="right")
            axes[-1, j].set_xlabel("Temperature class (°C)")
        axes[i, 0].set_ylabel("Probability (0 to 1)")
    axes[0, 0].legend(title="Split", frameon=False, fontsize="small")
    title = "Split probabilities by temperature; dotted: all temperatures"
    return finished(figure, dataset.attrs, ax is None, title)
