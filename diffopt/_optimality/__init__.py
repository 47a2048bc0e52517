"""What the gradients and active pieces at a point say about it."""
