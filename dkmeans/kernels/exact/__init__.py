"""Sums without rounding, which no order of the rows can change."""
