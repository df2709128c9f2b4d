"""What antennas, walls, edges and bodies do to the field: one file for each, beside its formula."""
