"""One file's way through `snis restore`: from its reader, block by block, to its writer."""
