"""A book in two stages: its cohorts' yearly rates, and then its policies' values."""
