"""The bridge from `scipy.optimize.minimize`."""
