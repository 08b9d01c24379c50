"""Many policies at once: bases, policy columns, and the paths that price them."""
