"""The gains or channels in a user's file as problems."""
