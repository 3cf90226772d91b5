"""Predictive checks, forecasts, cross-validation, comparison and scenarios."""
