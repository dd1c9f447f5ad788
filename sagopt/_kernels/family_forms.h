/* Each function of families.h, compiled for one row and, with each instruction set, for many. */
#include "families.h"

typedef double (*Scalar)(double u, double y, void *context);

typedef struct {
    const double *u, *y;
    ptrdiff_t n;
    void *context;
    double *out;
    const double *weights; /* if not NULL, rows of weight 0 need not be computed */
} Run;

typedef void (*Vector)(Run run);

typedef struct {
    const char *name;
    Scalar one[3];     /* by order of derivative */
    Vector many[3][3]; /* by order, then by the level of `simd_level` */
} Family;

#define MOST_PARAMETERS 4

#if defined(__GNUC__) && defined(__x86_64__)
#define FOR_LEVELS(X, name, part) \
    X(name, part, 0, ) X(name, part, 1, TARGET_AVX2) X(name, part, 2, TARGET_AVX512)
#else
#define FOR_LEVELS(X, name, part) X(name, part, 0, )
#endif

#define MANY(name, part, level, target) \
    target static void name##_##part##_##level(Run run) { \
        double p[MOST_PARAMETERS]; /* a copy, which no store can alias */ \
        memcpy(p, run.context, sizeof p); \
        for (ptrdiff_t i = 0; i < run.n; i++) \
            run.out[i] = name##_jet(run.u[i], run.y[i], p, 1).part; \
    }
#define FORMS(name, part) \
    static double name##_##part(double u, double y, void *p) { \
        return name##_jet(u, y, p, 0).part; \
    } \
    FOR_LEVELS(MANY, name, part)
#define DEFINE(name) FORMS(name, value) FORMS(name, derivative) FORMS(name, second)
FAMILIES(DEFINE)

#define NAMED(name, part, level, target) name##_##part##_##level,
#define ENTRY(name) \
    {#name, \
     {name##_value, name##_derivative, name##_second}, \
     {{FOR_LEVELS(NAMED, name, value)}, \
      {FOR_LEVELS(NAMED, name, derivative)}, \
      {FOR_LEVELS(NAMED, name, second)}}},
static const Family families[] = {FAMILIES(ENTRY){NULL}};

/* A prox takes t as one more column of targets. */
typedef struct {
    const char *name;
    double (*one)(double u, const double *y, void *context);
    Vector many;
} Prox;

#define PROX_FORMS(name) \
    static double name##_prox_one(double u, const double *y, void *p) { \
        return name##_prox(u, y[0], y[1], p); \
    } \
    static void name##_prox_many(Run run) { \
        double p[MOST_PARAMETERS]; \
        memcpy(p, run.context, sizeof p); \
        for (ptrdiff_t i = 0; i < run.n; i++) \
            run.out[i] = name##_prox(run.u[i], run.y[2 * i], run.y[2 * i + 1], p); \
    }
KINKED(PROX_FORMS)
#define PROX_ENTRY(name) {#name, name##_prox_one, name##_prox_many},
static const Prox proxes[] = {KINKED(PROX_ENTRY){NULL}};

#undef KINKED
#undef PROX_FORMS
#undef PROX_ENTRY
#undef FAMILIES
#undef FORMULAS
#undef EXP
#undef LOG1P
#undef LOG
#undef MANY
#undef FORMS
#undef DEFINE
#undef NAMED
#undef ENTRY
