"""Differentiable filters, which integrate the hidden states out patch by patch."""
