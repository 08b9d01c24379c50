"""Any diffusion and any rates, by simulation."""
