"""Fitting a renewal to a study of premium jumps, with mortality held at a table."""
