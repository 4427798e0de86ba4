"""What a response with an equation for each label needs beside the estimator: its steps, its start and its errors.

With K labels, η has m = K - 1 rows, which are contrasts of the labels, and the coefficients have shape (terms, m).
"""
