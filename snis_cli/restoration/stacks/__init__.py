"""Cut a stack into slabs of similar planes, which are restored together."""
