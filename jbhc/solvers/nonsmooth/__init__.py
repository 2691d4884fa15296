"""Steps for terms without a gradient: sparsity, bounds and labels.

proximal, quasi_newton      For terms with a prox on any unknown, and for bounds alone
admm, primal_dual           For terms g(K x); they are built from `splitting` and `joint_prox`
labels, coordinate_descent  For the labels of two materials
"""
