"""What is solved: the public `Problem`, its normalised form, and its constraints, objectives and interference."""
