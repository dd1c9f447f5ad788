# The built-in losses, whose formulas are in families.h.

cdef extern from "family_forms.h" nogil:
    enum:
        MOST_PARAMETERS
    ctypedef struct Family:
        const char *name
        Scalar one[3]
        Vector many[3][3]
    const Family *families
    ctypedef struct Prox:
        const char *name
        Wide one
        Vector many
    const Prox *proxes
    double logistic_curvature(double slope, double y) noexcept
    double poisson_curvature(double slope, double y) noexcept


cdef class Builtin(Function):
    """The value (order 0), a derivative (1 or 2) or the prox (3) of a built-in loss."""

    cdef double parameters[MOST_PARAMETERS]

    def __init__(self, str name, int order, *parameters):
        cdef const Family *family = families
        cdef const Prox *prox = proxes
        cdef int level = 0
        while family.name != NULL and family.name != name.encode():
            family += 1
        while prox.name != NULL and prox.name != name.encode():
            prox += 1
        is_known = family.name != NULL and 0 <= order <= 2 + (prox.name != NULL)
        if not is_known or len(parameters) > MOST_PARAMETERS:
            raise KeyError(name)
        while simd_level(level) != simd:
            level += 1
        for k, parameter in enumerate(parameters):
            self.parameters[k] = parameter
        self.call.context = self.parameters
        if order == 3:
            self.call.wide, self.call.many, self.columns = prox.one, prox.many, 2
        else:
            self.call.function, self.call.many = family.one[order], family.many[order][level]
        if order == 1 and name in ("logistic", "poisson"):
            self.call.curvature_from = (
                logistic_curvature if name == "logistic" else poisson_curvature
            )
