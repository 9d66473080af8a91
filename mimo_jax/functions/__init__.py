"""Calling a user's own functions on batches of trials, and reading what they return."""
