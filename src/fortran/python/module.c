/* The entry point of one build of the extension: f2py's module, with BLAS bound beforehand.
 *
 * This file is compiled for the baseline instruction set in every build. */

#include <Python.h>

#include "scipy_blas.h"

PyMODINIT_FUNC PyInit__fortran(void);

/* The x86-64 level of this CPU, as far as it matters here: 3 for AVX2, 4 for AVX-512, else 1. */
static int cpu_level(void)
{
#if defined(__x86_64__) && defined(__GNUC__)
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
          __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2"))) return 1;
    return 3 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
                __builtin_cpu_supports("avx512cd"));
#else
    return 1;
#endif
}

PyMODINIT_FUNC PYDA_INIT(void)
{
    if (pyda_bind_scipy_blas() < 0) return NULL;
    PyObject *module = PyInit__fortran();
    if (!module) return NULL;
    if (PyModule_AddStringConstant(module, "compiler", PYDA_COMPILER) < 0 ||
        PyModule_AddIntConstant(module, "openmp", PYDA_OPENMP) < 0 ||
        PyModule_AddIntConstant(module, "cpu_level", cpu_level()) < 0) {
        Py_CLEAR(module);
    }
    return module;
}
