"""The effects of covariates, on the scale of the rates themselves.

`fitted_rate` works one rate out for any values of its columns. `curves` varies each term in turn,
and `prediction` takes the user's own table.
"""
