"""Fitting a model to what was observed."""
