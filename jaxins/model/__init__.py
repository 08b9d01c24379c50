"""Equinox modules that describe a model and compute nothing heavy."""
