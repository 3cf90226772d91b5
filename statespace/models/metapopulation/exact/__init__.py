"""The true states of the IBM and the SPOM, sampled with no approximation."""
