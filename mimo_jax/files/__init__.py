"""Reading the arrays in users' files, and telling which variable and which axis is which."""
