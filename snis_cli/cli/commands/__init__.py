"""One file for each command: flags in, one library call, words out."""
