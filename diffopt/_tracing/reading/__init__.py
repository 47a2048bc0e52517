"""Read a traced program and its data into a graph of sparse maps, atoms and kinks."""
