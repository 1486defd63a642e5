"""Finding allocations. Each search is a generator that yields after every step of work."""
