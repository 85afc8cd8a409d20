"""Trains the estimator of the noise. See training/README.md."""
