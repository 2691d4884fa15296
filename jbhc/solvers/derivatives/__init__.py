"""What follows from a solve.

implicit     The derivative of a minimum
unrolling    The derivative of a fixed number of iterations
sensitivity  Error bars
"""
