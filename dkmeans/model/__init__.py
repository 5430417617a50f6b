"""A fitted result as plain data: its file, its tree, its summary, and labelling rows with it."""
