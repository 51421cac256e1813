"""Cell widths, areas and volumes, solids, and this rank's slab. Nothing else knows them."""
