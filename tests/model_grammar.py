"""Random state-space models, each with its log-likelihood from NumPy and SciPy alone.

The hidden state is finite, so the answer is a sum over all paths. A term of the grammar is a
function of a library (NumPy or PyTensor) and of the names in scope.
"""

import itertools
from collections import defaultdict
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_ada as ada

TABLE = np.array([0.3, -1.0, 2.5, 0.1])
COV = np.array([[1.0, 0.4, 0.1], [0.4, 0.8, -0.2], [0.1, -0.2, 1.5]])
_SHARED = "exp log log1p sqrt tanh floor ceil maximum minimum clip where stack log2 log10 sin sign"
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in _SHARED.split()},
    round=np.round, sigmoid=special.expit, softplus=special.softplus, gammaln=special.gammaln,
    logsumexp=special.logsumexp, array=np.asarray, cumsum=np.cumsum, erf=special.erf,
)  # fmt: skip
PYTENSOR = SimpleNamespace(
    **{name: getattr(pt, name) for name in vars(NUMPY) if name != "array"}, array=pt.as_tensor
)

# Terms by type: a template, whose fields name the types of its operands. "exact" values use only
# correctly rounded operations, so that they may meet a threshold.
GRAMMAR = {
    "bool": [
        "on", "shut", "({exact} > {exact})", "({exact} <= {exact})", "({int} == {int})",
        "({exact} != {exact})", "(~{bool})", "({bool} & {bool})", "({bool} | {bool})",
        "({bool} ^ {bool})", "({int} / 10 > 0.3)", "(t % 2 == 0)", "({vector} > {exact}).any()",
        "({vector} >= 0).all()",
    ],
    "int": [
        "k", "n", "m.array(3)", "({int} + {int})", "({int} - {int})", "({int} * {int})",
        "({int} // 2)", "({int} % 3)", "abs({int})", "(1 * {bool})",
        "(100 * {bool} + 100 * {bool})",
        "m.where({bool}, {int}, {int})", "m.maximum({int}, {int})", "({exact}).astype('int64')",
        "({vector} > 0).sum()", "m.array([2, 0, 1])[{int} % 3]", "({int} ** 2)",
    ],
    "exact": [
        "u", "z", "t", "a", "m.array(0.3)", "(1.0 * {int})", "({exact} + {exact})",
        "({exact} - {exact})", "({exact} * {exact})", "({int} / 10)", "({exact} / 7)",
        "({exact} / (1 + abs({exact})))", "m.floor({exact})", "m.ceil({exact})", "m.round({exact})",
        "({exact} % 1.5)", "({exact} // 0.1)", "m.clip({exact}, -1, 2)", "m.sign({exact})",
        "m.minimum({exact}, {exact})", "m.where({bool}, {exact}, {exact})", "table[{int} % 4]",
        "table[-1 - {int} % 2]", "({vector})[{int} % 3]", "({vector}).max()",
        "m.sqrt(abs({exact}))",
        "(2.0 ** ({int} % 5 - 2))", "m.floor(m.log10(10.0 ** ({int} % 4)))", "({bool} / 3)",
        "m.log2(2.0 ** ({int} % 6))", "m.array(({vector}).shape[0] / 2)",
    ],
    "vector": [
        "v", "m.array([0.5, -1.0, 2.0])", "table[:3]", "({vector} * {exact})",
        "({vector} + {vector})", "({vector})[::-1]", "m.stack([{exact}, {exact}, {exact}])",
        "m.where({vector} > 0, {vector}, {exact})", "np.roll({vector}, 1)",
        "({vector})[np.array([0, 0, 2])]", "m.cumsum({vector})", "({vector} / 10)",
    ],
    "real": [
        "{exact}", "({real} + {real})", "({real} * {real})", "m.exp(m.tanh({real}))",
        "m.log(1 + abs({real}))", "m.sigmoid({real})", "m.softplus({real})", "m.erf({real})",
        "(abs({real}) + 0.5) ** m.tanh({real})", "({real}) ** 3", "m.gammaln(1 + abs({real}))",
        "m.logsumexp({vector})", "({vector}).mean()", "({vector} @ {vector})",
        "(COV @ {vector})[1]", "m.log(m.sigmoid(m.clip({real}, -50, 50)))",
        "m.where({bool}, {real}, {real})",
    ],
}  # fmt: skip


def term(kind, rng, depth):
    templates = [t for t in GRAMMAR[kind] if depth > 0 or "{" not in t] or ["{exact}"]
    text = templates[rng.integers(len(templates))]
    while "{" in text:
        start, stop = text.index("{"), text.index("}")
        text = f"{text[:start]}{term(text[start + 1 : stop], rng, depth - 1)}{text[stop + 1 :]}"
    return text


def evaluate(text, library, scope):
    with np.errstate(all="ignore"):
        return eval(text, {"m": library, "np": np, "COV": COV}, scope)


# Of a location in (-2, 2) and a positive number in (0.5, 2.5): PyMC's form, then SciPy's.
CONTINUOUS = {
    "Normal": (pm.Normal.dist, stats.norm),
    "Laplace": (pm.Laplace.dist, stats.laplace),
    "Logistic": (pm.Logistic.dist, stats.logistic),
    "Gumbel": (pm.Gumbel.dist, stats.gumbel_r),
    "StudentT": (lambda m, s: pm.StudentT.dist(4, mu=m, sigma=s), lambda m, s: stats.t(4, m, s)),
    "LogNormal": (pm.LogNormal.dist, lambda m, s: stats.lognorm(s, 0, np.exp(m))),
    "Gamma": (lambda m, s: pm.Gamma.dist(3 + m, s), lambda m, s: stats.gamma(3 + m, 0, 1 / s)),
    "Beta": (lambda m, s: pm.Beta.dist(3 + m, 1 + s), lambda m, s: stats.beta(3 + m, 1 + s)),
    "Weibull": (
        lambda m, s: pm.Weibull.dist(3 + m, s), lambda m, s: stats.weibull_min(3 + m, 0, s),
    ),
    "Truncated": (
        lambda m, s: pm.TruncatedNormal.dist(m, s, lower=-1),
        lambda m, s: stats.truncnorm((-1 - m) / s, np.inf, m, s),
    ),
}  # fmt: skip
DISCRETE = {
    "Poisson": (lambda m, s: pm.Poisson.dist(2 + m + s), lambda m, s: stats.poisson(2 + m + s)),
    "Binomial": (
        lambda m, s: pm.Binomial.dist(6, logit_p=m), lambda m, s: stats.binom(6, special.expit(m)),
    ),
    "Bernoulli": (
        lambda m, s: pm.Bernoulli.dist(logit_p=m * s),
        lambda m, s: stats.bernoulli(special.expit(m * s)),
    ),
    "NegativeBinomial": (
        lambda m, s: pm.NegativeBinomial.dist(3 + m, s),
        lambda m, s: stats.nbinom(s, s / (s + 3 + m)),
    ),
    "Geometric": (lambda m, s: pm.Geometric.dist(s / 3), lambda m, s: stats.geom(s / 3)),
}  # fmt: skip
# Of a value u and the two numbers: the function, its inverse, and the inverse's slope.
TRANSFORMS = {
    "none": (lambda L, u, m, s: u, lambda y, m, s: y, lambda y, m, s: 1.0),
    "shift": (lambda L, u, m, s: m + u, lambda y, m, s: y - m, lambda y, m, s: 1.0),
    "reflect": (lambda L, u, m, s: 3 - s * u, lambda y, m, s: (3 - y) / s, lambda y, m, s: 1 / s),
    "divide": (lambda L, u, m, s: u / 7, lambda y, m, s: 7 * y, lambda y, m, s: 7.0),
    "exp": (lambda L, u, m, s: L.exp(u / 9), lambda y, m, s: 9 * np.log(y), lambda y, m, s: 9 / y),
    "sigmoid": (
        lambda L, u, m, s: L.sigmoid(u / 50),
        lambda y, m, s: 50 * special.logit(y),
        lambda y, m, s: 50 / (y * (1 - y)),
    ),
}  # fmt: skip


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


class Columns(NamedTuple):
    """One or more observed columns. Each function first takes the location and the scale."""

    name: str
    count: int
    dists: object  # -> a list of scalars, or a vector
    simulate: object  # , rng -> values
    logp: object  # , values with NaN for gaps -> their marginal log-density
    is_exact: bool = True  # Whether the filter integrates nothing out, whatever is missing.


def transformed(rng):
    name, how = pick(rng, CONTINUOUS | DISCRETE), pick(rng, TRANSFORMS)
    if name in DISCRETE and how in ("shift", "reflect"):
        how = "divide"  # Counts on a grid that moves with the state would rule most states out.
    (make, twin), (forward, inverse, slope) = (CONTINUOUS | DISCRETE)[name], TRANSFORMS[how]
    count = pick(rng, [1, 1, 2])

    def logp(m, s, y):
        y = y[~np.isnan(y)]
        if name in DISCRETE:
            return twin(m, s).logpmf(np.round(inverse(y, m, s))).sum()
        return (twin(m, s).logpdf(inverse(y, m, s)) + np.log(slope(y, m, s))).sum()

    return Columns(
        f"{how} {name} x {count}",
        count,
        lambda m, s: forward(PYTENSOR, make(m + np.zeros(count), s + np.zeros(count)), m, s),
        lambda m, s, rng: forward(NUMPY, twin(m, s).rvs(count, random_state=rng), m, s),
        logp,
    )


def multivariate(rng):
    how, order = pick(rng, TRANSFORMS), rng.permutation(3)[: pick(rng, [2, 3])]
    forward, inverse, slope = TRANSFORMS[how]

    def logp(m, s, y):
        if not (seen := ~np.isnan(y)).any():
            return 0.0
        marginal = stats.multivariate_normal(cov=s * COV[np.ix_(order[seen], order[seen])])
        jacobians = np.log(np.broadcast_to(slope(y, m, s), y.shape)[seen])
        return marginal.logpdf(inverse(y, m, s)[seen] - m) + jacobians.sum()

    return Columns(
        f"{how} MvNormal {order}",
        len(order),
        lambda m, s: forward(PYTENSOR, pm.MvNormal.dist(m + np.zeros(3), s * COV), m, s)[order],
        lambda m, s, rng: forward(NUMPY, rng.multivariate_normal([m] * 3, s * COV), m, s)[order],
        logp,
    )


def coarsened(rng):
    name, how = pick(rng, ["Normal", "Laplace", "Logistic"]), pick(rng, range(9))
    make, twin = CONTINUOUS[name]
    forward, density = [
        (lambda L, u: abs(u), lambda d, y: d.pdf(y) + d.pdf(-y)),
        (lambda L, u: 2 * L.round(u), lambda d, y: d.cdf(y / 2 + 0.5) - d.cdf(y / 2 - 0.5)),
        (lambda L, u: L.floor(2 * u), lambda d, y: d.cdf((y + 1) / 2) - d.cdf(y / 2)),
        (lambda L, u: L.maximum(u, 0), lambda d, y: d.pdf(y) if y else d.cdf(0)),
        (lambda L, u: L.minimum(u, 1) / 3, lambda d, y: 3 * d.pdf(3 * y) if y < 1 / 3 else d.sf(1)),
        (
            lambda L, u: L.maximum(L.round(u), 0),
            lambda d, y: d.cdf(y + 0.5) - (y > 0) * d.cdf(y - 0.5),
        ),
        (
            lambda L, u: L.ceil(L.minimum(1 - u, 2)),
            lambda d, y: d.cdf(2 - y) - (y < 2) * d.cdf(1 - y),
        ),
        (
            lambda L, u: L.floor(L.exp(u / 4)),
            lambda d, y: d.cdf(4 * np.log(y + 1)) - (y and d.cdf(4 * np.log(y))),
        ),
        (lambda L, u: 1 * (u > 0.5), lambda d, y: d.sf(0.5) if y else d.cdf(0.5)),
    ][how]
    return Columns(
        f"coarsening {how} of {name}",
        1,
        lambda m, s: [forward(PYTENSOR, make(m, s))],
        lambda m, s, rng: [forward(NUMPY, twin(m, s).rvs(random_state=rng))],
        lambda m, s, y: 0.0 if np.isnan(y[0]) else np.log(density(twin(m, s), y[0])),
    )


def dependent_counts(rng):
    name, is_total = pick(rng, DISCRETE), rng.random() < 0.5
    make, twin = DISCRETE[name]

    def child(count, m, s):
        return stats.poisson(s, loc=count) if is_total else stats.binom(count, s / 3)

    def dists(m, s):
        count = make(m, s)
        return [count + pm.Poisson.dist(s) if is_total else pm.Binomial.dist(count, s / 3), count]

    def simulate(m, s, rng):
        count = twin(m, s).rvs(random_state=rng)
        return [child(count, m, s).rvs(random_state=rng), count]

    def logp(m, s, y):
        counts = np.arange(300) if np.isnan(y[1]) else y[1:].astype(int)
        given = 0.0 if np.isnan(y[0]) else child(counts, m, s).logpmf(y[0])
        return special.logsumexp(twin(m, s).logpmf(counts) + given)

    return Columns(f"{name}, total={is_total}", 2, dists, simulate, logp, False)


def shared_normal(rng):
    loadings = [np.array([[1.0, 0], [0.5, 1]]), np.array([[0.5, 1, 0], [-0.5, 0, 1]])][
        pick(rng, [0, 1])
    ]

    def dists(m, s):
        noise = [pm.Normal.dist(0, s) for _ in loadings.T]
        return [m + sum(w * e for w, e in zip(row, noise) if w) for row in loadings]

    def logp(m, s, y):
        rows = loadings[~np.isnan(y)]
        marginal = stats.multivariate_normal(cov=s**2 * rows @ rows.T) if len(rows) else None
        return marginal.logpdf(y[~np.isnan(y)] - m) if marginal else 0.0

    def simulate(m, s, rng):
        return m + s * loadings @ rng.standard_normal(len(loadings.T))

    return Columns(f"{len(loadings.T)} shared normals", 2, dists, simulate, logp, False)


class Case:
    """`model`, a `point`, the `exact` log-likelihood, and whether the filter `has_noise`."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        length, depth = pick(rng, [1, 2, 3]), pick(rng, [1, 2, 3])
        self.point = {"a": pick(rng, [0.1, 0.3, -2.0])}
        self.covariates = {
            "u": rng.choice([0.0, 1, 2, 0.3, -0.7], length),
            "n": rng.integers(-3, 8, length),
            "shut": rng.random(length) < 0.5,
        }
        self.initial = {"k": pick(rng, [0, 3]), "on": pick(rng, [True, False]), "z": 0.3}
        self.initial["v"] = np.array([1.0, 0.0, -0.3])
        self.moves = {
            "k": f"{term('int', rng, depth)} % 7",
            "on": term("bool", rng, depth),
            "z": f"m.clip({term('exact', rng, depth)}, -50, 50)",
            "v": f"m.clip({term('vector', rng, depth)}, -50, 50)",
        }
        self.jump = pick(rng, [None, None, "Bernoulli", "Binomial", "Categorical", "two draws"])
        self.chance = f"0.2 + 0.6 * m.sigmoid({term('real', rng, 1)})"
        self.guided = self.jump in ("Bernoulli", "Binomial") and rng.random() < 0.4
        self.substeps, self.accumulates = pick(rng, [1, 1, 2]), rng.random() < 0.2
        makers = [
            transformed,
            transformed,
            multivariate,
            coarsened,
            dependent_counts,
            shared_normal,
        ]
        self.columns = [pick(rng, makers)(rng) for _ in range(pick(rng, [1, 1, 2]))]
        self.numbers = [
            (
                f"2 * m.sin({term('real', rng, depth)} % 50 * np.pi / 25)",
                f"0.5 + 2 * m.sigmoid({term('real', rng, 1)})",
            )
            for _ in self.columns
        ]
        self.as_dict = rng.random() < 0.5
        self._enumerate(length, rng)
        self.has_noise = bool(self.jump) or not all(c.is_exact for c in self.columns)

    def __repr__(self):
        shown = vars(self) | {"columns": [columns.name for columns in self.columns]}
        return "\n".join(f"{name}: {value}" for name, value in shown.items())

    def _scope(self, state, row, t):
        given = {name: values[row] for name, values in self.covariates.items()}
        arrays = {name: np.asarray(value)[()] for name, value in dict(state).items()}
        return (
            arrays | given | {"t": np.float64(t), "a": np.float64(self.point["a"]), "table": TABLE}
        )

    def _jumps(self, p):
        if self.jump == "Categorical":
            return [p / 2, p / 2, 1 - p]
        n = {None: 0, "Bernoulli": 1}.get(self.jump, 2)
        return stats.binom(n, p).pmf(np.arange(n + 1))

    def _advanced(self, states, row, t):
        after = defaultdict(float)
        for state, weight in states.items():
            scope = self._scope(state, row, t)
            new = {name: evaluate(text, NUMPY, scope) for name, text in self.moves.items()}
            for size, chance in enumerate(self._jumps(evaluate(self.chance, NUMPY, scope))):
                jumped = new | {"k": new["k"] + size, "v": tuple(new["v"])}
                after[tuple(jumped.items())] += weight * chance
        return after

    def _numbers(self, library, scope):
        return [[evaluate(text, library, scope) for text in pair] for pair in self.numbers]

    def _enumerate(self, length, rng):
        """The forward algorithm, on data that are simulated as it goes."""
        states = {tuple((self.initial | {"v": tuple(self.initial["v"])}).items()): 1.0}
        self.exact, rows = 0.0, []
        for row in range(length):
            for step in range(self.substeps):
                states = self._advanced(states, row, row + step / self.substeps)
            numbers = [self._numbers(NUMPY, self._scope(s, row, row + 1)) for s in states]
            weights = np.array(list(states.values()))
            true = numbers[rng.choice(len(states), p=weights / weights.sum())]
            values = [np.array(c.simulate(*n, rng), float) for c, n in zip(self.columns, true)]
            values = [np.where(rng.random(len(y)) < 0.2, np.nan, y) for y in values]
            with np.errstate(all="ignore"):
                logps = [
                    sum(c.logp(*n, y) for c, n, y in zip(self.columns, each, values))
                    for each in numbers
                ]
            weights *= np.exp(logps)
            self.exact += np.log(weights.sum())
            before, states = states, defaultdict(float)
            for state, weight in zip(before, weights / weights.sum()):
                states[
                    tuple((dict(state) | {"z": 0.0} if self.accumulates else dict(state)).items())
                ] += weight
            rows.append(np.concatenate(values))
        self.observed = np.array(rows)

    def model(self):
        def move(scope, guided):
            scope = scope | constants
            new = {name: evaluate(text, PYTENSOR, scope) for name, text in self.moves.items()}
            p = 0.5 if guided else evaluate(self.chance, PYTENSOR, scope)
            size = {
                None: lambda: 0,
                "Bernoulli": lambda: pm.Bernoulli.dist(p),
                "Binomial": lambda: pm.Binomial.dist(2, p),
                "Categorical": lambda: pm.Categorical.dist(pt.stack([p / 2, p / 2, 1 - p])),
                "two draws": lambda: pm.Bernoulli.dist(p, size=2).sum(),
            }[self.jump]()
            return new | {"k": new["k"] + size}

        def observation(**scope):
            numbers = self._numbers(PYTENSOR, scope | constants)
            dists = [columns.dists(*pair) for columns, pair in zip(self.columns, numbers)]
            if self.as_dict:
                each = ([d[k] for k in range(c.count)] for c, d in zip(self.columns, dists))
                return dict(enumerate(itertools.chain(*each)))
            return pt.concatenate([pt.stack(d) if isinstance(d, list) else d for d in dists])

        with pm.Model() as model:
            constants = {"a": pm.Normal("a"), "table": pm.Data("table", TABLE[:3])}
            ada.StateSpace(
                "y", initial=self.initial, transition=lambda **scope: move(scope, False),
                proposal=(lambda **scope: move(scope, True)) if self.guided else None,
                observation=observation, observed=self.observed, covariates=self.covariates,
                dt=1 / self.substeps, accumulators=["z"] * self.accumulates,
                particles=500 if self.has_noise else 3,
            )  # fmt: skip
            pm.set_data({"table": TABLE})
        return model
