"""Samplers, particle filters, checkpoints and executors. Nothing here knows any ecology."""
