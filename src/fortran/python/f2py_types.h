/* f2py uses this name for hidden 64-bit dimensions, but omits its definition. */
typedef long long long_long;
