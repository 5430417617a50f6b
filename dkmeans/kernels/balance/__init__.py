"""The kernel of balancing."""
