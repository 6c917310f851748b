"""The `.cascade` accessor of Datasets and DataArrays. Each file holds one group of its methods.

Operations are imported when they are called, so that importing the package stays quick.
"""

import xarray as xr

from xcascade.accessor.cascade import CascadeMethods
from xcascade.accessor.change import ChangeMethods
from xcascade.accessor.observations import ObservationsMethods
from xcascade.accessor.output import OutputMethods
from xcascade.accessor.preparation import PreparationMethods
from xcascade.accessor.tables import TablesMethods


@xr.register_dataset_accessor("cascade")
@xr.register_dataarray_accessor("cascade")
class CascadeAccessor(
    PreparationMethods,
    CascadeMethods,
    ObservationsMethods,
    TablesMethods,
    ChangeMethods,
    OutputMethods,
):
    """Methods of ``data.cascade``. Each returns a plain Dataset, lazy if its input is.

    Every method that reads rain takes these hints, for input that does not describe itself:

    - `variable`: the name of the rain, if it cannot be told.
    - `units`, `temperature_units`: in place of the attributes, such as ``"mm/h"``, ``"K"``.
    - `stamp`: ``"start"`` or ``"end"``, the end of its step that a time stamp marks.
    - `day_start`: when a rain day starts, such as ``"07:30"``.
    """
