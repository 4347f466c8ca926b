#ifndef PYDA_SCIPY_BLAS_H
#define PYDA_SCIPY_BLAS_H

/* Look up SciPy's routines. Returns 0, or -1 with a Python exception set. */
int pyda_bind_scipy_blas(void);

#endif
