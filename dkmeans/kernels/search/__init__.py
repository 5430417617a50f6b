"""The search for a row's nearest centres. `nearest` is the entrance, `distances` the definition."""
