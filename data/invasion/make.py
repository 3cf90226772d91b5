"""Make the simulated map of land cover in this folder. It shows no real place."""

from pathlib import Path

import numpy as np
import pyproj
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).parent
ROWS, COLUMNS, CELL = 100, 150, 500
MEADOW, WOOD, FIELD, RIVER, SEA = 1, 2, 3, 4, -9999

rng = np.random.default_rng(1)
row, column = np.indices((ROWS, COLUMNS))
field, coast = (gaussian_filter(rng.normal(size=(ROWS, COLUMNS)), width) for width in (4, 6))
cover = np.array([MEADOW, WOOD, FIELD])[np.digitize(field, np.quantile(field, [0.45, 0.7]))]
cover[abs(column - 80 - 10 * np.sin(row / 14)) < 1 + row / 14] = RIVER
cover[row + 4 * coast / coast.std() > 108 - column / 5] = SEA

header = (
    f"ncols {COLUMNS}\nnrows {ROWS}\nxllcorner 400000\nyllcorner 6700000\ncellsize {CELL}\n"
    f"NODATA_value {SEA}"
)
np.savetxt(HERE / "simulated-land-cover.asc", cover, "%d", header=header, comments="")
(HERE / "simulated-land-cover.prj").write_text(pyproj.CRS("EPSG:32635").to_wkt("WKT1_ESRI") + "\n")
(HERE / "classes.csv").write_text(
    "class,quality,name\n1,1,meadow\n2,0.5,wood\n3,0.1,field\n4,0,river\n"
)
