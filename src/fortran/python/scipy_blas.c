/* The BLAS and LAPACK symbols that the Fortran calls, forwarded to the library inside SciPy. */

#include <Python.h>
#include <string.h>

#include "scipy_blas.h"

/* Library, name, number of arguments, and their types: c(har), i(nt), d(ouble) or s(ingle). */
#define ROUTINES(X)                        \
    X(blas, dgemm, 13, "cciiiddididdi")    \
    X(blas, sgemm, 13, "cciiissisissi")    \
    X(blas, dsyrk, 10, "cciiddiddi")       \
    X(lapack, dgeqp3, 9, "iidiiddii")      \
    X(lapack, dgesdd, 14, "ciididdididiii") \
    X(lapack, dgesvj, 14, "ccciididididii") \
    X(lapack, dpotrf, 5, "cidii")          \
    X(lapack, dtpqrt, 12, "iiiididididi")  \
    X(lapack, dtrtri, 6, "ccidii")         \
    X(lapack, dormqr, 13, "cciiididdidii") \
    X(lapack, dsyevd, 11, "ccididdiiii")

/* Fortran passes every argument by address, so only their number matters to a forwarder. */
#define LIST_1(T) T a1
#define LIST_2(T) LIST_1(T), T a2
#define LIST_3(T) LIST_2(T), T a3
#define LIST_4(T) LIST_3(T), T a4
#define LIST_5(T) LIST_4(T), T a5
#define LIST_6(T) LIST_5(T), T a6
#define LIST_7(T) LIST_6(T), T a7
#define LIST_8(T) LIST_7(T), T a8
#define LIST_9(T) LIST_8(T), T a9
#define LIST_10(T) LIST_9(T), T a10
#define LIST_11(T) LIST_10(T), T a11
#define LIST_12(T) LIST_11(T), T a12
#define LIST_13(T) LIST_12(T), T a13
#define LIST_14(T) LIST_13(T), T a14

#define FORWARD(library, name, count, types)                               \
    _Static_assert(sizeof(types) == count + 1, #name ": miscounted types"); \
    static void (*scipy_##name)(LIST_##count(void *));                     \
    void name##_(LIST_##count(void *)) { scipy_##name(LIST_##count()); }
ROUTINES(FORWARD)

/* Whether a signature such as "void (char *, int *, cython_blas_d *)" has these types. */
static int matches(const char *signature, const char *types)
{
    if (strncmp(signature, "void (", 6) != 0) return 0;
    const char *argument = signature + 6;
    for (; *types; types++) {
        const char *end = strstr(argument, types[1] ? " *, " : " *)");
        if (!end || memchr(argument, ',', end - argument)) return 0;
        char type = strncmp(argument, "char *", 6) == 0     ? 'c'
                    : strncmp(argument, "int *", 5) == 0    ? 'i'
                    : strncmp(argument, "double *", 8) == 0 ? 'd'
                    : strncmp(end - 2, "_d", 2) == 0        ? 'd'
                    : strncmp(argument, "float *", 7) == 0  ? 's'
                    : strncmp(end - 2, "_s", 2) == 0        ? 's'
                                                            : '?';
        if (type != *types) return 0;
        argument = end + 4;
    }
    return 1;
}

/* The address of one of SciPy's routines, or NULL with a Python exception set. */
static void *look_up(const char *library, const char *name, const char *types)
{
    PyObject *module = PyImport_ImportModule(library);
    PyObject *table = module ? PyObject_GetAttrString(module, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, name) : NULL;
    const char *signature = capsule ? PyCapsule_GetName(capsule) : NULL;
    void *address = NULL;

    if (signature && matches(signature, types)) {
        address = PyCapsule_GetPointer(capsule, signature);
    } else if (!PyErr_Occurred()) {
        PyErr_Format(PyExc_ImportError,
                     "pyda needs a SciPy whose BLAS takes 32-bit integers, as in the wheels on "
                     "PyPI, but %s.%s is %s", library, name, signature ? signature : "untyped");
    }
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(module);
    return address;
}

int pyda_bind_scipy_blas(void)
{
#define BIND(library, name, count, types)                                  \
    scipy_##name = look_up("scipy.linalg.cython_" #library, #name, types); \
    if (!scipy_##name) return -1;
    ROUTINES(BIND)
    return 0;
}
