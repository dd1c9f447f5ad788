"""Stochastic Average Gradient solvers."""
