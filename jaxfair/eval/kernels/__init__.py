"""Pure functions from one allocation to its value. `jaxfair.eval.blocks` maps them over batches."""
