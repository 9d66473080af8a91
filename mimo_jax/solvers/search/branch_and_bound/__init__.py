"""Branch and bound for the weighted sum rate and the energy efficiency under fixed gains."""
