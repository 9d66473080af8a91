"""From the channels of a cell-free network to the gains and limits of its power control problem.

Equation numbers are those of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO"
(2021), as that book's code cites them. AP stands for access point.
"""
