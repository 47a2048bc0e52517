"""What the image models share: grey levels in, and a verdict on the residual out."""
