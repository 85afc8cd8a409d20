"""One image, array in and out: calibrate, tile, estimate, refine, assemble."""
