"""Any diffusion in one dimension, on a moving grid."""
