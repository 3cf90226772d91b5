"""The analysis of Lemesle (2017), from counts at sites to the fate of a patch in each grid square.

`chain` joins the steps. `patches` finds circles of sites and their dispersal success, and `fates`
follows a patch's population. It stands here as it needs the families of both density and spread.
"""
