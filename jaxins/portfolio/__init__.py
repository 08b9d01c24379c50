"""Many policies at once."""
