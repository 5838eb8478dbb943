"""The functions phi, psi and H for jit, vmap and grad, and the check of psi against autodiff."""
