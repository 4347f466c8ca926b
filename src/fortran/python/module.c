/* The entry point of one build of the extension: f2py's module, with BLAS bound beforehand.
 *
 * This file is compiled for the baseline instruction set in every build. */

#include <Python.h>

#include "scipy_blas.h"

PyMODINIT_FUNC PyInit__fortran(void);

static int cpu_runs_x86_64_v3(void)
{
#if defined(__x86_64__) && defined(__GNUC__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
           __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2");
#else
    return 0;
#endif
}

PyMODINIT_FUNC PYDA_INIT(void)
{
    if (pyda_bind_scipy_blas() < 0) return NULL;
    PyObject *module = PyInit__fortran();
    if (!module) return NULL;
    if (PyModule_AddStringConstant(module, "compiler", PYDA_COMPILER) < 0 ||
        PyModule_AddIntConstant(module, "openmp", PYDA_OPENMP) < 0 ||
        PyModule_AddIntConstant(module, "cpu_runs_x86_64_v3", cpu_runs_x86_64_v3()) < 0) {
        Py_CLEAR(module);
    }
    return module;
}
