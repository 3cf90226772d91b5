"""Density dependence in yearly counts from one or many sites."""
