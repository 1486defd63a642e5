"""The searches that prove an optimum."""
