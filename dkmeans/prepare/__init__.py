"""What is done to a block of rows before it is clustered."""
