"""The designs of the size study, which resemble published work.

Whatever a paper would hold fixed, such as its judges, clusters, shares and betas, comes from a seed of its own.
"""

from . import asset_pricing, dependence, instruments, panels, recipes

DESIGNS = [*instruments.DESIGNS, *dependence.DESIGNS, *asset_pricing.DESIGNS, *panels.DESIGNS, *recipes.DESIGNS]
