"""The steps of `calibrate` that need the examples."""
