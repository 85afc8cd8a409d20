"""From files to files: which input becomes which output, the work on each, and who runs it."""
