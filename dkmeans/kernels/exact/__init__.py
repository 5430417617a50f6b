"""Sums without rounding, which no order of the rows can change.

A sum is a long fixed-point number. Its digits, of 40 bits each, are *limbs*. Each lies in an int64, so that
many terms can be added before a *carry* passes the excess on to the next limb. A *table of sums* has one such
number for each group of rows and each column.

`limbs` has the arithmetic, `moments` adds rows to tables, and `finish` turns tables into means and errors.
"""
