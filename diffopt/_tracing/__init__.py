"""All that reads or rewrites a traced program, and all use of JAX's extend and experimental."""
