"""How the interference at each user depends on the powers."""
