"""Pure functions from allocations to their values. `eval.batches` maps them over batches."""
