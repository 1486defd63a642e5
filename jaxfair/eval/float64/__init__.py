"""One allocation in NumPy: its exact value, a bracket, and its distributions."""
