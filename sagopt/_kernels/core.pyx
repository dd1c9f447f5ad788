# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False
"""The kernels, built as one module so that the compiler can inline across its parts.

Symbols, as in the paper where it has one:

    n, p, K   rows, columns, and predictions per row (1, or the classes of the multinomial loss)
    a         a row of the data          u   its prediction, a.x + b + offset
    table     each row's stored derivative, times the row's weight
    d         the sum over rows of table[i] * a
    m         the number of rows seen so far
    q         how often a row is drawn, relative to uniform sampling
"""

cdef extern from "ieee.h":
    pass

include "rows.pxi"
include "functions.pxi"
include "builtin.pxi"
include "terms.pxi"
include "products.pxi"
include "vectors.pxi"
include "sampling.pxi"
include "iterates.pxi"
include "explicit.pxi"
include "implicit.pxi"
include "blocks.pxi"
include "models.pxi"
include "active_set.pxi"
include "gaps.pxi"
include "newton.pxi"
include "columns.pxi"
include "hessians.pxi"
include "descent.pxi"
include "exact.pxi"
include "risk_sets.pxi"
