"""One image, array in and out: `pipeline.py` takes it through diagnosis, planning and the passes."""
