"""The methods that optimise an objective."""
