"""The work of `snis index`, `degrade`, `score` and `demo`."""
