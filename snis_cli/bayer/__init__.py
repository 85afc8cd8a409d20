"""Bayer mosaics: their patterns, and a raw frame's four planes of colour sites."""
