"""The one estimate of an image's noise: `estimate.estimate_noise`."""
