"""A problem as plain data: sparse affine maps between smooth atoms and kinks. No JAX."""
