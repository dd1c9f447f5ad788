from collections.abc import Callable

import numpy as np
from scipy import LowLevelCallable

from sagopt._arrays import Array

class Function:
    columns: int
    error: BaseException | None
    def at(self, u: float, y: float) -> float: ...
    def map(self, u: Array, y: Array, out: Array) -> None: ...

class Pointer(Function):
    def __init__(self, low_level: LowLevelCallable, columns: int = ...) -> None: ...

class Callback(Function):
    def __init__(
        self,
        method: Callable[..., float],
        rescue: Callable[[BaseException, float], float | None],
        columns: int = ...,
    ) -> None: ...
    def use(
        self, on_floats: Callable[..., float], on_arrays: Callable[..., Array] | None
    ) -> None: ...

class Builtin(Function):
    def __init__(self, name: str, order: int, *parameters: float) -> None: ...

class Matrix:
    n: int
    p: int
    longest: int
    def __init__(
        self,
        n: int,
        p: int,
        longest: int,
        values: Array,
        columns: Array | None = ...,
        starts: Array | None = ...,
        center: Array | None = ...,
    ) -> None: ...

class Terms:
    K: int
    pairs: int
    nan_row: int
    nan_u: float
    kink_curvature: float
    def __init__(
        self,
        y: Array,
        weights: Array | None,
        offsets: Array | None,
        K: int,
        value: Function | None,
        derivative: Function | None,
        second: Function | None,
        step: float = ...,
        bounded: bool = ...,
        prox: Function | None = ...,
    ) -> None: ...
    def evaluate(
        self, start: int, stop: int, u: Array, order: int, out: Array, known: Array | None = ...
    ) -> None: ...

class RiskSets:
    def __init__(
        self, rows: Array, starts: Array, tied: Array, opens: Array, weights: Array, efron: bool
    ) -> None: ...
    def evaluate(self, u: Array) -> tuple[float, Array, Array, Array]: ...
    def couple(self, table: Array, shares: Array, v: Array) -> tuple[Array, Array]: ...
    @staticmethod
    def columns(table: Array) -> tuple[Array, Array]: ...

def concordant_pairs(
    ranks: Array, weights: Array, starts: Array, events: Array
) -> tuple[float, float]: ...

class Iterate:
    def load(self, w: Array, d: Array, b_scale: float, run: Callable[..., None]) -> None: ...
    def store(self, w: Array, d: Array, run: Callable[..., None]) -> None: ...

class Lazy(Iterate):
    def __init__(self, X: Matrix, K: int, l2: float) -> None: ...

class Columnwise(Iterate):
    def __init__(
        self,
        X: Matrix,
        K: int,
        l2: float,
        l1: float,
        scales: Array | float,
        rarities: Array,
    ) -> None: ...

class LineSearch:
    L: float
    def __init__(
        self, L: float, norms: Array, intercept: float, curvature: float, by_value: bool, K: int
    ) -> None: ...

class Gram:
    def __init__(self, center: Array, pairs: int) -> None: ...
    def move_to(self, total: Array) -> None: ...

def instruction_sets() -> list[str]: ...
def use_instruction_set(name: str) -> None: ...
def scan(
    start: int, stop: int, X: Matrix, norms: Array, last_row: Array
) -> tuple[int, int, bool]: ...
def predict(
    start: int, stop: int, X: Matrix, x: Array, u: Array, rows: Array | None = ..., power: int = ...
) -> None: ...
def quadratic_forms(start: int, stop: int, X: Matrix, M: Array, out: Array) -> None: ...
def accumulate(
    start: int,
    stop: int,
    X: Matrix,
    factors: Array,
    out: Array,
    rows: Array | None = ...,
    power: int = ...,
) -> None: ...
def select(
    start: int, stop: int, X: Matrix, numbers: Array, values: Array, columns: Array, starts: Array
) -> None: ...
def checksum(values: Array) -> int: ...
def dot(first: Array, second: Array) -> np.float64: ...
def add_scaled(y: Array, factor: float, x: Array) -> None: ...
def absolute_sum(array: Array) -> np.float64: ...
def largest(array: Array) -> np.float64: ...
def floored(h: Array, derivatives: Array, radius: float) -> Array: ...
def bfgs_update(H: Array, s: Array, y: Array) -> None: ...
def draw(seed: int, counter: int, n: int, rows: Array) -> None: ...
def resample(seed: int, counter: int, q: Array, rows: Array) -> None: ...
def explicit_steps(
    X: Matrix,
    terms: Terms,
    iterate: Iterate,
    rows: Array,
    table: Array,
    seen: Array | None,
    m: int,
    *,
    step: float,
    search: LineSearch | None,
    batch_size: int,
    unbiased: bool,
    q: Array | None,
) -> int: ...
def review_pass(
    start: int,
    stop: int,
    w: Array,
    before: Array,
    d: Array,
    means: Array,
    units: Array,
    move: Array,
    l2: float,
    n: int,
) -> tuple[float, float, float, float]: ...
def implicit_steps(
    terms: Terms,
    iterate: Iterate,
    rows: Array,
    table: Array,
    curvatures: Array,
    *,
    step: float,
    norms: Array,
    q: Array,
) -> None: ...
def block_steps(
    X: Matrix,
    terms: Terms,
    rows: Array,
    w: Array,
    d: Array,
    table: Array,
    curvatures: Array,
    U: Array,
    *,
    roots: Array,
    ridges: Array,
    q: Array,
) -> None: ...
def refresh_models(
    start: int,
    stop: int,
    X: Matrix,
    terms: Terms,
    runs: Array,
    run_length: int,
    x: Array,
    b: Array,
    c: Array,
    h: Array,
    tolerance: float,
    radius: float,
    margins: bool,
    gram: Gram,
    correction: Array,
    b_correction: Array,
) -> None: ...
def add_to_gram(start: int, stop: int, X: Matrix, weights: Array, gram: Gram) -> None: ...
def hessian_product(
    start: int,
    stop: int,
    X: Matrix,
    rows: Array,
    h: Array,
    P: Array | None,
    x: Array,
    b: Array,
    out: Array,
    b_out: Array,
) -> None: ...
def compact_rows(
    start: int, stop: int, X: Matrix, numbers: Array, values: Array, columns: Array
) -> None: ...
def absolute_slope(x: Array, direction: Array) -> float: ...
def snap_to_zero(x: Array, step: Array) -> None: ...
def widened(gap: float, rounding: float) -> float: ...
def elastic_net_gap(point: Array, gradient: Array, t: float, l2: float, l1: float) -> float: ...
def group_gaps(
    z: Array, r: Array, errors: Array, groups: Array, weights: Array, l2: float, l1: float
) -> Array: ...

class ActiveSet:
    def __init__(self, A: Array, penalty: Array, x: Array, gradient: Array) -> None: ...
    def descend(self, epochs: int) -> None: ...
    def follow(self) -> Array | None: ...
    def load(self, factor: Array) -> None: ...
    def step(self) -> bool: ...
    def is_optimal(self) -> bool: ...
    def least_pivot(self) -> float: ...

def gather_columns(
    start: int, stop: int, X: Matrix, numbers: Array, ends: Array, values: Array, rows: Array
) -> None: ...
def measure_columns(
    start: int, stop: int, T: Matrix, slots: Array, h: Array, sums: Array, squares: Array
) -> None: ...
def descend_columns(
    T: Matrix,
    slots: Array,
    listed: Array,
    h: Array,
    sums: Array,
    means: Array,
    curvatures: Array,
    penalty: Array,
    x: Array,
    derivatives: Array,
    total: float,
    uniform: bool,
) -> tuple[float, float]: ...
def predict_exactly(start: int, stop: int, X: Matrix, w: Array, u: Array) -> None: ...
