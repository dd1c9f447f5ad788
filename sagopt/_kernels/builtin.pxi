# The built-in losses, whose formulas are in families.h.

cdef extern from "family_forms.h" nogil:
    enum:
        MOST_PARAMETERS
    ctypedef struct Family:
        const char *name
        Scalar one[3]
        Vector many[3][3]
    const Family *families
    double logistic_curvature(double slope, double y) noexcept
    double poisson_curvature(double slope, double y) noexcept


cdef class Builtin(Function):
    """The value (order 0) or a derivative (order 1 or 2) of a built-in loss."""

    cdef double parameters[MOST_PARAMETERS]

    def __init__(self, str name, int order, *parameters):
        cdef const Family *family = families
        cdef int level = 0
        while family.name != NULL and family.name != name.encode():
            family += 1
        if family.name == NULL or not 0 <= order <= 2 or len(parameters) > MOST_PARAMETERS:
            raise KeyError(name)
        while simd_level(level) != simd:
            level += 1
        for k, parameter in enumerate(parameters):
            self.parameters[k] = parameter
        self.call.function, self.call.many = family.one[order], family.many[order][level]
        self.call.context = self.parameters
        if order == 1 and name in ("logistic", "poisson"):
            self.call.curvature_from = (
                logistic_curvature if name == "logistic" else poisson_curvature
            )
