"""Random cell-free networks, as in Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO" (2021). Equation numbers are that book's, as its code cites them. AP stands for access point.
"""
