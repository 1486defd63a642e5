"""The value of allocations."""
