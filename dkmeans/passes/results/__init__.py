"""Passes that use a fitted model: labels, scores, typical rows and pictures."""
