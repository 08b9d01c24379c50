"""Contracts, their expected return, and the premiums at which they break even."""
