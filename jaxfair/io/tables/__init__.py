"""From cells to what they mean. A guess is noted, and a real doubt is refused.

`layouts.read_table` takes an instance's table through these steps:

1. `header` finds the header and builds a `table.Table`.
2. Each column gets a role: from the user's `choices`, or from its header by the `vocabulary`.
3. `forms` and `tidying` remove what is neither an agent nor an object.
4. `doubts` refuses a table that could be read in two ways.
5. `by_object` or `by_request` reads the arguments of `Instance`. They share `fields` and
   `object_columns`, and `by_object` also has `limit_columns`.

`scenarios` and `outcomes` read the two other kinds of table that users bring.
"""
