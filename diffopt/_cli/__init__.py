"""The `diffopt` command."""
