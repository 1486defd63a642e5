"""Upper bounds on the best value, at any size."""
