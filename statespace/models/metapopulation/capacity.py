"""Metapopulation capacity: how well the sizes and places of its patches can hold a species."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import eig, eigh

from statespace.errors import InputError
from statespace.models.arguments import check_positive, check_range
from statespace.models.metapopulation.survey import layout


def metapopulation_capacity(
    survey: xr.Dataset, dispersal_distance: float = 1000.0, area_exponent: float = 0.5
) -> pd.DataFrame:
    """Each network's metapopulation capacity, and each patch's share of it.

    Capacity is the leading eigenvalue of the matrix with elements exp(−d / `dispersal_distance`)
    × (Aᵢ Aⱼ)^`area_exponent` and a zero diagonal, for areas A in hectares. A patch's share is the
    square of its element in the unit eigenvector. The defaults are those of Harrison et al. (2011).

    Parameters
    ----------
    survey : xarray.Dataset
        From `read_survey`. Only its patches are used, as they are in its last year.
    dispersal_distance : float
        Metres.
    area_exponent : float
        Half the sum of the powers of area in emigration, immigration and time to extinction.

    Returns
    -------
    pandas.DataFrame
        By patch: its ``network``, that network's ``capacity`` (ha, with the default exponent), and
        its ``share``. Shares sum to 1 in a network, and are NaN where capacity is 0, as it is for
        a lone patch. A small patch's share is about the part of capacity lost along with it.

    Examples
    --------
    >>> patches = ss.metapopulation_capacity(ss.read_model_file("demo-spom").read())
    >>> print(patches["share"].sum().round(6))
    1.0
    """
    if "area" not in survey or not ("x" in survey or layout.has_distance_table(survey)):
        raise InputError("Capacity needs each patch's x, y and area. Add a patch table.")
    check_positive("dispersal_distance", dispersal_distance)
    check_range("area_exponent", area_exponent, 0, 5)
    hectares, habitat = survey["area"].to_numpy() / 1e4, np.ones(survey.sizes["patch"], bool)
    if layout.landscape_changes(survey):
        hectares, habitat = layout.yearly_area(survey)[:, -1] / 1e4, layout.exists(survey)[:, -1]
    size = hectares**area_exponent * habitat
    table = pd.DataFrame({"network": survey["network"].to_numpy()}, survey["patch"].to_index())
    capacity, share = np.zeros(len(table)), np.full(len(table), np.nan)
    for own in table.groupby("network").indices.values():
        kernel = np.exp(-layout.distances(survey, own) / dispersal_distance)
        np.fill_diagonal(kernel, 0.0)
        matrix = kernel * np.outer(size[own], size[own])
        if matrix.any():
            capacity[own], share[own] = _leading(matrix)
    return table.assign(capacity=capacity, share=share)


def _leading(matrix: np.ndarray) -> tuple[float, np.ndarray | float]:
    """The largest eigenvalue, and the products of its left and right vectors, which sum to 1."""
    if np.array_equal(matrix, matrix.T):
        value, vector = eigh(matrix, subset_by_index=[len(matrix) - 1] * 2)
        return value[0], vector[:, 0] ** 2
    values, left, right = eig(matrix, left=True)
    largest = values.real.argmax()
    products = abs(left[:, largest] * right[:, largest])
    if not products.sum() > 1e-12:  # routes that run one way only never lead back
        return max(values[largest].real, 0.0), np.nan
    return values[largest].real, products / products.sum()
