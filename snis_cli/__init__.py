"""Restore noisy or incomplete images from clean examples."""
