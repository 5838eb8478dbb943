"""phi, psi and H for jit, vmap and grad, and the check of one against the other."""
