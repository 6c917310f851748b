"""Small synthetic input for the design command."""

import pandas as pd

from xcascade import synthetic

# Few enough to be quick; all of the steps are taken all the same.
QUICK = {"periods": {"far": (2091, 2100)}, "reference": (2001, 2010), "samples": 2}
SPIKE = "2005-01-20 03:00"
TABLE = """minutes,2,10,100
5,6.0,9.0,14.0
15,11.0,16.0,25.0
60,18.0,27.0,42.0
360,29.0,43.0,66.0
1440,40.0,59.0,90.0
"""


def runs(members=3):
    return synthetic.ensemble((2001, 2100), shape=None, members=members)


def summed(rain, step):
    """`resample` would take minutes over the steps of so many years."""
    count = pd.Timedelta(step) // (rain.indexes["time"][1] - rain.indexes["time"][0])
    return rain.coarsen(time=count, coord_func="min").sum(keep_attrs=True)
