"""Checked problems, and the proof of how good a point is.

Throughout, `w` holds x and the intercept in one array of shape (p + 1, K). Its last row is the
intercept, which stays zero if there is none. K is 1, or the classes of the multinomial loss.
"""
