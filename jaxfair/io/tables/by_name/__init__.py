"""The tables that give values for an instance's names: scenarios, chances, outcomes and totals.

All are read in the same steps, and differ only in their `kinds.Kind`:

1. `lookup` finds the names, across the header or down a column, and tidies the table.
2. `values` reads a matrix with a column for each name. For names down a column, `value_columns`
   says where the values are, and `pivoting` which rows make up a scenario.

`risk` uses them for scenarios, chances and outcomes, and `stored.totals` for totals.
"""
