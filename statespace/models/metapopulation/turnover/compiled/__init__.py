"""The occupancy model as compiled loops, which sample it without a PyMC graph."""
