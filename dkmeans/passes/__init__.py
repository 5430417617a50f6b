"""Each scan of the rows: what it sums, what it remembers between passes, and what it costs."""
