"""One module or package for each file format. To add one, give it a row in `imagefile/registry.py`."""
