"""The ways in which prox_newton.py minimises its quadratic model."""
