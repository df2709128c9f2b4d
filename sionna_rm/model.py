"""Lets pickle open the fits and links of releases in which `optics` had this name."""

import sys

from .optics import foliage, link, link_set, polylines, reflection, wavefronts

for module in (foliage, link, link_set, polylines, reflection, wavefronts):
    sys.modules[module.__name__.replace(".optics.", ".model.")] = module
