/* Vectors, and the bounds. */

#define FO_EPS FO_PRECISION(2.220446049250313e-16, 1.1920929e-7)

/* Long loops work on packs of numbers. GCC and Clang can be asked for wider ones, as by -DFO_LANES=8. */
#ifdef FO_LANES
typedef real fo_pack __attribute__((vector_size(FO_LANES * sizeof(real)), aligned(sizeof(real)), may_alias));
#else
#define FO_LANES 1
typedef real fo_pack;
#endif
#define FO_PACK(a) (*(fo_pack *)(a))
#define FO_READ(a) (*(const fo_pack *)(a))

static real fo_total(const fo_pack *pack)
{
#if FO_LANES == 8
    const fo_pack a = *pack;
    return ((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]));
#else
    real sum = 0;
    for (int i = 0; i < FO_LANES; i++) sum += ((const real *)pack)[i];
    return sum;
#endif
}

static real fo_min(real a, real b)
{
    return b < a ? b : a;
}

static real fo_max(real a, real b)
{
    return b > a ? b : a;
}

static real fo_clip(real a, real low, real high)
{
    return a < low ? low : a > high ? high : a;
}

/* The next `count` numbers of the work memory. */
static real *fo_take(real **work, ptrdiff_t count)
{
    *work += count;
    return *work - count;
}

static void fo_swap(real **a, real **b)
{
    real *const first = *a;
    *a = *b;
    *b = first;
}

static void fo_copy(real *to, const real *from, ptrdiff_t n)
{
    memcpy(to, from, (size_t)n * sizeof(real));
}

static void fo_clear(real *a, ptrdiff_t n)
{
    memset(a, 0, (size_t)n * sizeof(real));
}

static int fo_equal(const real *a, const real *b, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        if (a[i] != b[i]) return 0;
    return 1;
}

static int fo_finite(const real *a, ptrdiff_t n)
{
    int finite = 1;
    for (ptrdiff_t i = 0; i < n; i++) finite &= a[i] - a[i] == 0;
    return finite;
}

static real fo_largest(const real *a, ptrdiff_t n)
{
    real largest = 0;
    for (ptrdiff_t i = 0; i < n; i++) largest = fo_max(largest, fabs(a[i]));
    return largest;
}

static real fo_length_scale(const real *x, ptrdiff_t n)
{
    const real largest = fo_largest(x, n);
    return largest > 0 ? largest : 1;
}

static real fo_dot(const real *a, const real *b, ptrdiff_t n)
{
    real sum = 0;
    ptrdiff_t i = 0;
    if (n >= 2 * FO_LANES) {
        fo_pack even = {0}, odd = {0};
        for (; i + 2 * FO_LANES <= n; i += 2 * FO_LANES) {
            even += FO_READ(a + i) * FO_READ(b + i);
            odd += FO_READ(a + i + FO_LANES) * FO_READ(b + i + FO_LANES);
        }
        even += odd;
        sum = fo_total(&even);
    }
    for (; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* y += factor*a */
static void fo_add(real *y, real factor, const real *a, ptrdiff_t n)
{
    ptrdiff_t i = 0;
    for (; i + FO_LANES <= n; i += FO_LANES) FO_PACK(y + i) += factor * FO_READ(a + i);
    for (; i < n; i++) y[i] += factor * a[i];
}

static void fo_subtract(real *difference, const real *a, const real *b, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) difference[i] = a[i] - b[i];
}

static int fo_is_ordinary(real square)
{
    return square > FO_PRECISION(1e-280, 1e-30) && square < FO_PRECISION(1e280, 1e30);
}

/* The 2-norm, also where its square would overflow or underflow. */
static real fo_norm(const real *a, ptrdiff_t n)
{
    real square = fo_dot(a, a, n), largest;
    if (fo_is_ordinary(square) || isnan(square)) return sqrt(square);
    largest = fo_largest(a, n);
    if (largest == 0 || isinf(largest)) return largest;
    square = 0;
    for (ptrdiff_t i = 0; i < n; i++) square += (a[i] / largest) * (a[i] / largest);
    return largest * sqrt(square);
}

static void fo_project(const fo_problem *p, real *x)
{
    for (ptrdiff_t i = 0; i < p->n; i++) x[i] = fo_clip(x[i], p->lower[i], p->upper[i]);
}

/* Whether variable i lies on a bound that the direction would cross. */
static int fo_blocked(const fo_problem *p, ptrdiff_t i, real x, real direction)
{
    return direction < 0 ? x <= p->lower[i] : x >= p->upper[i];
}
