"""Metapopulations in networks of habitat patches, after Harrison, Hanski & Ovaskainen (2011)."""
