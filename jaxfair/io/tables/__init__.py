"""From cells to what they mean. A guess is noted, and a real doubt is refused.

Every table comes in through `reader.TableReader`, which holds the user's flags. It has `header`
build a `table.Table`, applies `--column` and `--ignore`, and logs what `inspect` shows. These serve
every kind of table:

- `vocabulary`, `weather` and `bounds`: what a header or a cell says.
- `names`: one name in several spellings. `fields`: columns of names and what they agree on.
- `tidying`: titles, totals and footnotes. `doubts`: tables with two readings.

`layouts.read_table` then takes an instance's table through these steps:

1. `forms`, `rankings` and `polls` turn what those services export into a plain table.
2. `saved`, `attributes` and `min_max` tell weights from other numbers.
3. `by_object` or `by_request` reads the arguments of `Instance`. They share `object_columns` and
   `limits`.

`by_name/` reads scenarios, chances, outcomes and totals.
"""
