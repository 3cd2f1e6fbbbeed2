"""Writes random model functions of two numbers `a` and `b` and a vector `v` of three.

Their inputs are small multiples of a quarter, or not finite, so ties are exact. Whatever rounds,
such as a logarithm, comes last, where it cannot turn a comparison.
"""

import math
import random
import re

import numpy as np
import pandas as pd  # noqa: F401  The random functions use it.
from scipy import special, stats  # noqa: F401

# In each form, S is a number, T a truth, V a vector and M a mask.
FORMS = {
    "S": """
        (S + S); (S - S); (S * S); (-S); abs(S); (S / 4); (S ** 2); (S % 1.5); (S // 0.75)
        min(S, S); max(S, S); max(S, S, S); float(S); float(int(S)); (round(S) + 0); round(S, 1)
        math.floor(S); math.ceil(S); math.trunc(S); math.fabs(S); np.floor(S); np.rint(S)
        np.sign(S); np.maximum(S, S); np.minimum(S, S); np.fmax(S, S); np.fmin(S, S)
        np.clip(S, -1, 2); np.clip(S, S, S); (S if T else S); np.where(T, S, S); (S or S); (S and S)
        np.nan_to_num(S, nan=0.5, posinf=9, neginf=-9); np.select([T, T], [S, S], S)
        (T + T); (T * S); (T + S); (2 * T - 1); int(T); float(T); sum([T, T, T]); (~T + 0)
        helper(S, S); guarded(S); Settings.scaled(S); TABLE["k"]; divmod(S, 2)[1]
        V[0]; V[-1]; V.sum(); np.sum(V[1:]); V.prod(); V.max(); np.min(V); max(V); sum(V); (V @ V)
        np.dot(V, V); np.max(V, initial=1); np.sum(V, initial=2); np.sum(V, where=M); V[M].sum()
        np.max(V, where=M, initial=-4); np.add.reduce(V); np.mean(V[:2]); len(V); sorted(V[:2])[0]
        M.sum(); np.count_nonzero(M); (M + M).sum(); (M * V).sum(); np.argmax(V); np.nansum(V)
        np.stack([V, V]).max(axis=1)[1]; np.stack([V, V]).sum(axis=0, keepdims=True)[0, 2]
        np.maximum.reduce(np.stack([V, V])).sum(); np.outer(V, V)[1, 2]; np.diff(V)[0]
        min(x for x in V); np.array([T, T]).sum(); np.array([S, S], dtype=bool).sum()
        np.einsum("i,i", V, V); np.inner(V, V); np.trace(np.subtract.outer(V, V)[::-1])
        V.tolist()[1]; np.polyval(V, S); np.sum(M, dtype=float); np.atleast_1d(S)[0]
        V.max().item(); np.interp(S, [-1, 0, 2], V); np.interp(S, [0, 0.5, 0.5, 1.5], [1, 2, 4, 0])
        np.interp(S, [1], [S], right=S); np.interp(V, [0, 2], [S, 1], S)[1]; (int(S) ** 11 % 3)
    """,
    "T": """
        (S < S); (S <= S); (S > S); (S >= S); (S == S); (S != S); (0 < S < 2); (not T); (T and T)
        (T or T); (T & T); (T | T); (T ^ T); (T & ~T); bool(S); (S in (0, 1)); (T is True)
        math.isnan(S); math.isinf(S); math.isfinite(S); np.isnan(S); np.isfinite(S); pd.isna(S)
        pd.notna(S); np.isscalar(S); isinstance(S, float); np.logical_and(S, T); np.logical_not(S)
        M.any(); np.all(M); any(M); M[1]; np.any(V)
    """,
    "V": """
        (V + V); (V - S); (S * V); (-V); abs(V); (V * M); (MATRIX @ V); (V @ MATRIX); MATRIX.dot(V)
        np.array([S, S, S]); np.where(M, V, S); np.maximum(V, S); np.clip(V, -1, None); np.sign(V)
        V[::-1]; np.roll(V, 1); np.cumsum(V); V.cumprod(); np.concatenate([V[1:], [S]]); np.sort(V)
        np.append(V[:2], S); np.full(3, S); np.round(V); M.astype(float); (1 * M); V.copy()
        np.nan_to_num(V, posinf=3, neginf=-3); filled(S, V); masked(V, M); aliased(V, S)
        np.diag(np.diag(V)); np.r_[S, V[1:]]; np.stack([V, V]).T[:, 0]; truncated(V); V[[2, 0, 0]]
        np.kron(V, V)[3:6]; np.add.accumulate(V); V.clip(max=S); np.take(V, [1, 1, 0])
    """,
    "M": """
        (V > S); (V <= V); (V == S); (S != V); (M & M); (M | M); (~M); (M + M); (M * M); (M ^ M)
        np.isnan(V); np.isfinite(V); pd.isna(V); np.array([T, T, T], dtype=bool); (M == M)
    """,
    "last": """
        S; S; S; T; (S / abs(S)); np.exp(S); math.exp(S); np.log(S); math.log(S); np.log1p(S)
        np.expm1(S); math.sqrt(S); np.sqrt(S); np.power(abs(S), S); (2 ** S); np.power(S, 3.0)
        np.tanh(S); math.sin(S); np.hypot(S, S); np.logaddexp(S, S); special.expit(S); np.var(V)
        special.ndtr(S); special.xlogy(S, S); special.gammaln(abs(S)); math.lgamma(S)
        np.log(np.exp(300 * S)); (S / np.exp(300 * S)); np.linalg.norm(V); special.softmax(V)[0]
        np.nan_to_num(np.divide(S, abs(S)), nan=0.5); special.logit(S); np.arctan(S); np.log2(S)
        stats.norm.logpdf(S, scale=S); stats.poisson(S).logpmf(S); special.betaln(S, S)
        special.logsumexp(V)
    """,
}
FORMS = {kind: re.split(r"\s*[;\n]\s*", text.strip()) for kind, text in FORMS.items()}
LEAVES = {"S": ["a", "b", "a", "b", "0", "1", "2.5", "-1.0"], "T": ["(a > 0)", "(b < 1)"]}
LEAVES |= {"V": ["v", "v", "WEIGHTS"], "M": ["(v > 0)", "(v < a)"]}
VALUES = [0.0, 0.0, 1.0, -1.0, 2.0, 0.25, 0.5, -0.75, 1.5, 3.0, -2.5, np.nan, np.inf, -np.inf]

MATRIX, WEIGHTS = np.array([[1, 0, 2.0], [0.5, -1, 0], [0, 0, 1]]), np.array([1.0, -2.0, 0.0])
TABLE = {"k": 1.25}


def helper(x, y):
    if x > y:
        return x - y
    for _ in range(2):
        y = y + x
    return y


def guarded(x):
    try:
        return math.sqrt(x) * 0
    except ValueError:
        return -7.0


class Settings:
    scale = 0.5

    @classmethod
    def scaled(cls, x):
        return cls.scale * x


def filled(x, values):
    out = np.zeros(3)
    for i in range(3):
        out[i] = x + values[i] * i
    return out


def masked(values, mask):
    out = np.array(values)
    out[mask] = 2
    return out


def aliased(values, x):
    whole = np.array(values, dtype=float)
    view = whole[1:]
    view += x
    return whole


def truncated(values):
    out = np.array([0, 0, 0])
    out[:] = np.clip(np.nan_to_num(values), -9, 9)
    return out


# Statements on a vector `w`, a matrix `m` and a view `u` of three entries of either.
VIEWS = """
    w; w[::-1]; m[0]; m[:, 1]; m.T[2]; m.reshape(-1)[2:5]; m.T.reshape(-1)[:3]; m.ravel()[::4]
    m.T.ravel()[3:6]; m.ravel("F")[:3]; np.flip(w); np.asarray(w); w.copy(); w.astype(float); +w
    np.split(m, 3)[1][0]; np.flipud(m)[0]; np.einsum("ii->i", m); np.rot90(m)[0]; next(iter(m))
    np.atleast_2d(w)[0]; w[[0, 1, 2]]; np.ascontiguousarray(m.T)[0]; np.asfortranarray(m.T)[0]
    np.squeeze(w[None]); m.flatten()[:3]; np.swapaxes(m, 0, 1)[1]; np.float64(w); list(m.T)[1]
    np.trim_zeros(w * 0 + 1); np.real(w); np.diagonal(m); np.diag(m); np.broadcast_to(w, (2, 3))[1]
"""
MATRICES = """
    m.T; m.T.copy(); np.copy(m.T); np.array(m.T); m.T * 2; m.T + m.T; m[::-1] + 1; -m.T; m + w
    np.abs(m.T); m.T.astype(float); np.zeros_like(m.T); np.full_like(m.T, S); np.outer(w, u).T
    np.where(m.T > 0, m.T, 1); np.clip(m.T, -1, 2); np.cumsum(m.T, axis=0); np.round(m.T)
    np.stack([w, u, w], axis=1); np.column_stack([w, u, u]); m[:, [2, 0, 1]]; np.maximum(m.T, 0)
    np.tril(m.T); np.add.outer(w, u); np.roll(m.T, 1, axis=0); m.T @ MATRIX; np.sign(m.T)
    np.zeros((3, 3), order="F"); np.nan_to_num(m.T); np.diff(np.hstack([m, m])).T[1:4]
"""
WRITES = """
    u[0] = S; u[1] += S; u[:] = V; u += V; u *= S; u[1:] += u[:-1]; u[1:] = u[:-1]; w[::-1] -= u
    u[[0, 0, 1]] += S; u[M] = S; u[u > 0] = S; w[:] = u[::-1]; u[0], w[1] = w[1], u[0]; u.fill(S)
    np.add.at(u, [0, 0, 1], S); np.subtract.at(w, [2, 2, 0], u)
    np.maximum.at(m, ([0, 0], [1, 1]), S)
    np.add(u, V, out=u); np.multiply(u, 2, u); np.negative(u[::-1], out=w); np.copyto(u, V)
    np.put(u, [0, 2], S); np.fill_diagonal(m, V); m.flat[::4] = S; m.T.flat[1] = S; m += m.T
    m.reshape(-1)[1] = S; m.ravel()[2] += 1; m.T.reshape(-1)[5] = S; m.T.copy().reshape(-1)[1] = S
    u.sort(); np.cumsum(u, out=u); np.clip(u, 0, 1, out=w); np.nan_to_num(u, copy=False)
    for i, n in enumerate(u[:-1]): u[i] -= n / 2 | u[i + 1] += n / 2
    for i, n in zip(range(2), w): w[i + 1] += n; for row in m: row += u; for row in m.T: row[0] = S
    for i, n in enumerate(reversed(u)): u[1 - i] += n
    for i, n in enumerate(m.flat): m[i // 3, 2] += n
    it = iter(u) | next(it) | u[1] = S | w[0] += next(it)
    g = (n for n in u) | u[2] = S | w[1] = sum(g)
    k = np.zeros(3) | np.add.at(k, [0, 0, 1], 1.0) | w += k
    k = np.ones(3) | z = np.real(k) | k[0] = 5 | w += z
    k = np.ones((3, 3)) | z = np.flipud(k) | k[0] = u | m += z; w[0] += int(a * 500) ** 9 % 7
    w[1] += int(b * 4) ** 21 % 5; w[2] += int(2 ** int(a)) + 3 ** int(b * 11) % 4
"""
RARELY = ["10 <= t < 14", "t == 37", "t % 52 == 51", "t > 1e3 and a != 0", "rate > 0", "t < -5"]
TIMES = [0.0, 11.0, 37.0, 51.0, 2000.0, -6.0]
VIEWS, MATRICES, WRITES = (re.split(r"\s*[;\n]\s*", x.strip()) for x in (VIEWS, MATRICES, WRITES))


def _expression(rng, kind, depth, leaves, allowed):
    if depth <= 0 and kind != "last":
        return rng.choice(leaves[kind])
    form = rng.choice([form for form in FORMS[kind] if allowed(form)])

    def part(match):
        return _expression(rng, match[0], depth - rng.choice([1, 1, 2]), leaves, allowed)

    return re.sub(r"(?<![\w.])[STVM]\b", part, form)


def random_function(seed, vectors=True, allowed=lambda form: True):
    """The function, and its source."""
    rng, leaves = random.Random(seed), dict(LEAVES)

    def expression(kind, depth):
        def usable(form):
            return allowed(form) and (vectors or not re.search(r"\b[VM]\b", form))

        return _expression(rng, kind, depth, leaves, usable)

    lines = [f"def f(a, b{', v' * vectors}):", f"    c = {expression('S', 2)}"]
    leaves["S"] = [*leaves["S"], "c", "c"]
    if rng.random() < 0.4:
        lines += [f"    if {expression('T', 1)}:", f"        c = {expression('S', 1)}"]
    if rng.random() < 0.2:
        lines += [f"    if {expression('T', 1)}:", f"        return {expression('S', 1)}"]
    source = "\n".join([*lines, f"    return {expression('last', 3)}"])
    scope = dict(globals())
    exec(source, scope)
    return scope["f"], source


def random_writer(seed, allowed=lambda form: True):
    """A function that writes through views and iterators at a few times, and its source."""
    rng = random.Random(seed)

    def pick(forms):
        form = rng.choice([form for form in forms if allowed(form)])
        return re.sub(r"(?<![\w.])[SVM]\b", lambda match: rng.choice(LEAVES[match[0]]), form)

    def statements(indent):
        for _ in range(rng.randint(1, 3)):
            lines = [f"m = {pick(MATRICES)}"] * (rng.random() < 0.4)
            lines += [f"u = {pick(VIEWS)}"] * (rng.random() < 0.7)
            yield from (indent + line for line in [*lines, pick(WRITES).replace(" |", ";")])

    lines = ["def f(a, b, v, t):", "    rate = max(t - 50, 0)", "    w = v * 1.0; u = w[:]"]
    lines += ["    m = np.outer(v, WEIGHTS) + MATRIX * a"]
    lines += statements("    ") if rng.random() < 0.5 else []
    for _ in range(rng.randint(1, 2)):
        lines += [f"    if {rng.choice(RARELY)}:", *statements("        ")]
    lines += ["    return (w * PRIMES[:3]).sum() + (u * PRIMES[3:6]).sum() + (m * GRID).sum()"]
    scope = {**globals(), "PRIMES": np.array([2.0, 3, 5, 7, 11, 13])}
    scope["GRID"] = np.arange(17.0, 26).reshape(3, 3)
    exec(source := "\n".join(lines), scope)
    return scope["f"], source


def random_inputs(seed, count):
    """One row a particle: a, b and v."""
    return np.random.default_rng(seed).choice(VALUES, (count, 5))
