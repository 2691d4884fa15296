"""Steps for objectives whose terms all have gradients.

conjugate_gradient, newton_cg        For many unknowns; the first file also has the preconditioner of both
barrier_newton, levenberg_marquardt  For a few unknowns, with dense matrices
optax_step                           Any optax optimiser as a step
"""
