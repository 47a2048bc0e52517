"""`minimize`, the one loop that runs every solver, and what is built on them."""
