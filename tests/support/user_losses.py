"""Losses as a user would write them: two with kinks, and one that learns its scale."""

import numpy as np
from scipy.special import log_ndtr


class Insensitive:
    """max(0, |u - y| - epsilon), in plain Python on floats."""

    def __init__(self, epsilon=0.1):
        self.epsilon = epsilon

    def value(self, u, y):
        return max(0.0, abs(u - y) - self.epsilon)

    def prox(self, u, y, t):
        if u > y + self.epsilon:
            return max(u - t, y + self.epsilon)
        return min(u + t, y - self.epsilon) if u < y - self.epsilon else u


class Pinball:
    def __init__(self, level=0.3):
        self.level = level

    def value(self, u, y):
        return np.maximum(self.level * (y - u), (self.level - 1) * (y - u))

    def prox(self, u, y, t):
        return u + np.minimum(np.maximum(y - u, t * (self.level - 1)), t * self.level)


class Tobit:
    """Olsen's form, censored below: theta is 1 / scale, and u is the mean in units of the scale."""

    target_columns = 2

    def initial_theta(self, y, censored):
        return [1 / (y.std() or 1.0)]

    def value(self, u, y, censored, theta):
        z = theta[0] * y - u
        return np.where(censored, -log_ndtr(z), z * z / 2 - np.log(theta[0]))

    def derivative(self, u, y, censored, theta):
        z = theta[0] * y - u
        return np.where(censored, np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi), -z)

    def theta_derivative(self, u, y, censored, theta):
        return (-y * self.derivative(u, y, censored, theta) - (1 - censored) / theta[0])[:, None]

    def prediction(self, u, theta):
        return u / theta[0]
