"""One reader for each way of storing rows. `detect` chooses among them."""
