"""`filters=`: the rows of a table that pass some conditions.

`conditions.py` parses them, and `reader.py` adds them to every `Selection` of a table's reader. A part then
reads the tested columns too, and drops the rows that fail before it converts any to numbers. `cells.py`
tests a column, and `values.py` gives a condition's values that column's type.
"""
