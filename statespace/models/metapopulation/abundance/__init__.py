"""The abundance model: counts of any species in patches."""
