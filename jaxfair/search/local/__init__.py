"""Simulated annealing. Each agent has a row, from which a step is scored in place."""
