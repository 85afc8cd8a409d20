"""The tables of docs/measurements.md, and the command that writes them."""
