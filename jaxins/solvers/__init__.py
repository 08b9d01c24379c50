"""Discounted totals of the in-force, death and lapse flows, and those flows over time."""
