"""Brownian motion with step rates, solved exactly."""
