"""What the rates of all models of patches share, for their formulas."""

import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.formulas import Rate
from statespace.models.metapopulation.survey.layout import CELLS, yearly_area

_AXES = {"lon": "x", "longitude": "x", "lat": "y", "latitude": "y"}


class PatchRate(Rate):
    """A rate for which ``area`` is each year's own, and whose formulas average no visits."""

    def column(self, data: xr.Dataset, name: str, in_formula: bool) -> xr.DataArray:
        if name.strip().casefold() == "visit" and "visit" not in {*data.dims, *data.variables}:
            raise InputError(
                f"{self.option} names visit, but these data do not tell a year's visits apart. "
                "Give the survey table a row for each visit, with its number in a column visit."
            )
        if name.strip().casefold() in _AXES and "x" in data and name_in(data, name) not in data:
            raise InputError(
                f"{self.option} names {name}, but positions are kept in metres east (x) and north "
                f"(y). Use {_AXES[name.strip().casefold()]} in a formula."
            )
        if in_formula and self.averages(data, name):
            raise InputError(
                f"{name!r} cannot act on {self.words}, as it differs between the visits of a year. "
                "Move it to detection_covariates, or add a column with one value a year, such as "
                "its mean."
            )
        column = super().column(data, name, in_formula)
        if name_in(data, name) == "area" and "yearly_area" in data:
            return xr.DataArray(yearly_area(data), dims=CELLS, name=column.name)
        return column
