"""On the host: from a frame of policies and their products to arrays, cohorts and blocks."""
