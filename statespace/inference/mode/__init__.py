"""Shortcuts for a posterior that is nearly normal.

`search` finds the mode and its Hessian, by `climbing`, and `bends` straightens the ridges that lead
from it. `paths` samples around them at two or three gradients a draw, and says when it should not
be trusted to. NUTS can start from them too.
"""
