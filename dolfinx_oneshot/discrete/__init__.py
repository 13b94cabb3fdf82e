"""DOLFINx and PETSc objects as arrays: spaces, forms, matrices, solvers, points."""
