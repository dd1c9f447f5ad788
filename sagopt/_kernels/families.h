/* The formulas of the built-in losses. To add one, write its function and name it in FAMILIES.
 *
 * A function gives the value and two derivatives at (u, y), with the parameters in p. It is inlined
 * into a form for one row and a vectorised form for many, and each keeps only the result it needs.
 * Both sides of every ?: may be computed, and EXP and the logarithms suit whichever form it is.
 */
#include <math.h>

#define FAMILIES(X) \
    X(logistic) X(squared) X(smoothed_hinge) X(squared_hinge) X(huber) X(poisson) X(gamma) \
    X(tweedie) X(negative_binomial) X(probit) X(binomial) X(smoothed_quantile) X(hinge) X(quantile)
/* Those with a kink. They give only a value, and also have a function name_prox. */
#define KINKED(X) X(hinge) X(quantile)

typedef struct {
    double value, derivative, second;
} Jet;

#define FORMULAS(name) INLINED Jet name##_jet(double u, double y, const double *p, int in_lanes)
#define EXP(x) (in_lanes ? lane_exp(x) : exp(x))
#define LOG1P(x) (in_lanes ? lane_log1p(x) : log1p(x)) /* for x in [0, 1] */
#define LOG(x) (in_lanes ? lane_log(x) : log(x))       /* for x >= 1 */

INLINED double positive_part(double x) { return x < 0 ? 0 : x; }
INLINED double at_most(double x, double most) { return x > most ? most : x; }

INLINED double clamp(double x, double low, double high) { return at_most(x < low ? low : x, high); }

/* a log(1 + exp(z)) + b log(1 + exp(-z)), whose terms never cancel. */
INLINED Jet two_sided(double z, double a, double b, int in_lanes) {
    double odds = EXP(-fabs(z)), likelier = 1 / (1 + odds);
    return (Jet){
        (z > 0 ? a : -b) * z + (a + b) * LOG1P(odds),
        (z > 0 ? a - b * odds : a * odds - b) * likelier,
        (a + b) * odds * likelier * likelier,
    };
}

FORMULAS(logistic) {
    double odds = EXP(-fabs(u));
    return (Jet){
        positive_part(-y * u) + LOG1P(odds),
        -y / (1 + EXP(y * u)),
        odds / ((1 + odds) * (1 + odds)),
    };
}

FORMULAS(squared) { return (Jet){(u - y) * (u - y) / 2, u - y, 1}; }

FORMULAS(smoothed_hinge) { /* p: gamma */
    double shortfall = 1 - y * u, slope = at_most(positive_part(shortfall) / p[0], 1);
    double second = (shortfall > 0) & (shortfall <= p[0]) ? 1 / p[0] : 0;
    return (Jet){slope * (shortfall - slope * p[0] / 2), -y * slope, second};
}

FORMULAS(squared_hinge) {
    double shortfall = positive_part(1 - y * u);
    return (Jet){shortfall * shortfall / 2, -y * shortfall, shortfall > 0 ? 1.0 : 0.0};
}

FORMULAS(huber) { /* p: delta */
    double r = u - y, slope = clamp(r, -p[0], p[0]);
    return (Jet){slope * (r - slope / 2), slope, fabs(r) <= p[0] ? 1.0 : 0.0};
}

FORMULAS(poisson) {
    double mean = EXP(u);
    return (Jet){mean - y * u, mean - y, mean};
}

/* Curvatures from the derivative. Each changes by at most a factor of e over a unit of u. */
static double logistic_curvature(double slope, double y) { return fabs(slope * (1 - fabs(slope))); }
static double poisson_curvature(double slope, double y) { return fabs(slope + y); }

FORMULAS(gamma) {
    double ratio = y * EXP(-u);
    return (Jet){ratio + u, 1 - ratio, ratio};
}

FORMULAS(tweedie) { /* p: 2 - power, power - 1 */
    double up = EXP(p[0] * u), down = y * EXP(-p[1] * u);
    down = y == 0 ? 0 : down; /* even where the exponential overflows */
    return (Jet){up * (1 / p[0]) + down * (1 / p[1]), up - down, p[0] * up + p[1] * down};
}

FORMULAS(negative_binomial) { /* p: 1 / alpha, log(alpha) */
    Jet jet = two_sided(u + p[1], p[0], y, in_lanes);
    jet.value += y * p[1];
    return jet;
}

FORMULAS(binomial) { return two_sided(u, 1 - y, y, in_lanes); }

FORMULAS(smoothed_quantile) { /* p: level, width, 1 / width */
    Jet jet = two_sided((u - y) * p[2], 1 - p[0], p[0], in_lanes);
    return (Jet){jet.value * p[1], jet.derivative, jet.second * p[2]};
}

FORMULAS(hinge) { return (Jet){positive_part(1 - y * u), NAN, NAN}; }

FORMULAS(quantile) { /* p: level */
    return (Jet){(y - u) * (y > u ? p[0] : p[0] - 1), NAN, NAN};
}

/* The z that minimises t value(z, y) + (z - u)^2 / 2. On a kink it is exact. */
INLINED double hinge_prox(double u, double y, double t, const double *p) {
    return clamp(y == 0 ? u : 1 / y, u + at_most(t * y, 0), u + positive_part(t * y));
}
INLINED double quantile_prox(double u, double y, double t, const double *p) {
    return clamp(y, u - t * (1 - p[0]), u + t * p[0]);
}

/* phi(t) / Phi(-t) - t for t >= 0, which falls from 0.8 like 1 / t. Times t + 4, it is interpolated
 * to within 1e-16 at the 28 Chebyshev points of s = (t - 4) / (t + 4).
 */
INLINED double hazard_excess(double t) {
    static const double c[28] = {
        1.8048571559157687,      -1.1822045015192797,     0.40195670380623516,
        0.06751792792283014,     -0.13822449147914684,    0.0337036676512472,
        0.0316565274896319,      -0.020800454273858873,   -0.004488589888986743,
        0.00796141079607631,     -0.00037358598026898394, -0.0024857901680142395,
        0.0005948560376954555,   0.0006654877420034626,   -0.00028929193434537283,
        -0.00015030994147459075, 0.00010488780723204518,  2.555901558286259e-05,
        -3.170894333964942e-05,  -1.4060247434872695e-06, 8.114491573708614e-06,
        -1.1708386948104983e-06, -1.6907513438112947e-06, 5.856091601311807e-07,
        2.557559856040403e-07,   -1.4360935380854772e-07, -2.0720960346630838e-08,
        1.6032788795413585e-08,
    };
    double inverse = 1 / (t + 4), s = 1 - 8 * inverse, s2 = s * s, s4 = s2 * s2, sum = 0;
    for (int k = 24; k >= 0; k -= 4)
        sum = sum * s4 + ((c[k] + s * c[k + 1]) + s2 * (c[k + 2] + s * c[k + 3]));
    return sum * inverse;
}

FORMULAS(probit) {
    const double root_two_pi = 2.5066282746310002;
    double z = y * u, t = fabs(z), excess = hazard_excess(t), hazard = t + excess;
    /* The tail beyond t is density / hazard. For z <= 0 that is Phi(z), and the density cancels. */
    double density = EXP(-t * t / 2) * (1 / root_two_pi), odds = density / (hazard - density);
    double ratio = z > 0 ? odds * hazard : hazard; /* phi(z) / Phi(z) */
    return (Jet){
        z > 0 ? LOG1P(odds) : t * t / 2 + LOG(root_two_pi * hazard),
        -y * ratio,
        ratio * (z > 0 ? ratio + z : excess),
    };
}
