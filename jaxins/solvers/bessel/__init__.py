"""The squared Bessel model, in closed form."""
