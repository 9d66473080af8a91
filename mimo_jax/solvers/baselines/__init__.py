"""The rules and methods against which an optimum is compared."""
