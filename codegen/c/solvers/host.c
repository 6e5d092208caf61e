/* For running a solver inside the Python process, on compiled kernels. The structs have twins in fodsl/run/native. */

#ifdef _WIN32
#define FO_PUBLIC __declspec(dllexport)
#else
#define FO_PUBLIC
#endif

/* Here memory is not scarce, so the Hessian is formed for more variables. */
#undef FO_SMALL
#define FO_SMALL 200

/* Memory is handed out in whole cache lines. */
#define FO_LINES(count) (((ptrdiff_t)(count) + 7) / 8 * 8)
#define FO_ROOM_FOR(type) FO_LINES(sizeof(type) / sizeof(real) + 1)

typedef void (*fo_kernel_function)(const ptrdiff_t *sizes, const void *const *constants, const real *x, const real *u,
                                   const real *v, real *result, real *work, int threads, const volatile int *halt);
