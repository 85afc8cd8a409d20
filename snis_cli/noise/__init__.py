"""Noise models: likelihoods, simulation and estimation."""
