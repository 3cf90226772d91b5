"""What the rates of all models of patches share, for their formulas."""

import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.formulas import Rate
from statespace.models.metapopulation.survey.layout import CELLS, yearly_area


class PatchRate(Rate):
    """A rate for which ``area`` is each year's own, and whose formulas average no visits."""

    def column(self, data: xr.Dataset, name: str, in_formula: bool) -> xr.DataArray:
        if name.strip().casefold() == "visit" and "visit" not in {*data.dims, *data.variables}:
            raise InputError(
                f"{self.option} names visit, but these data keep only each year's totals, as no "
                "covariate differs between visits. Give the survey table a row for each visit, "
                "copy its number into a column such as round, and use C(round)."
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
