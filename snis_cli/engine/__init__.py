"""Patches in, posterior out."""
