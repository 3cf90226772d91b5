"""Samplers, and the running of their chains. Nothing here knows of any model.

`kernel` says what a sampler is, and `nuts`, `mode`, `gibbs`, `surrogate` and `particles` each hold
one. `chains` steps them through an `executor`, `checkpoints` stores them, and `diagnostics` judges
their draws. `graph`, `external` and `pymc_step` are the bridges to and from PyMC.
"""
