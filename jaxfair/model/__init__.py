"""What the user states, and the `Problem` that the rest computes on."""
