"""From a model and data to a stored, diagnosed posterior."""
