"""The paper's simulation, drawn in plain NumPy so that it checks the library from outside."""

import warnings
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import cspcr_ppl as cs
from cspcr_ppl.models.model import parts_of

U = np.array([0, -1, 0.5, -0.5, 1])
C_SOURCE, C_TARGET = (-1, -0.5, 0, 1, 1.5), (1, -1, 0.5, -0.5, -1)


@dataclass(frozen=True)
class Population:
    shift: float
    c: tuple
    effect: float
    v_sd: float = 5.0
    binary_x: bool = False
    x_sd: float = 1.0
    square: float = 0.0

    def moments(self):
        return np.r_[[self.shift] * 5, [0.0] * 50], np.r_[[1.0] * 5, [0.1] * 50]

    def draw(self, n, rng):
        z = rng.normal(*self.moments(), (n, 55))
        x = z[:, :5] @ U + self.x_sd * rng.normal(size=n)
        if self.binary_x:
            x = (rng.random(n) < special.expit(z[:, :5] @ U)) * 1.0
        mean = z[:, :5] @ self.c + self.effect * x + self.square * x**2
        return z, x, rng.normal(mean, self.v_sd)

    def model(self):
        def confounders(n):
            with numpyro.plate("rows", n):
                numpyro.sample("z", dist.Normal(*self.moments()).to_event(1))

        def treatment(z):
            eta = z[:, :5] @ U
            law = dist.Bernoulli(logits=eta) if self.binary_x else dist.Normal(eta, self.x_sd)
            with numpyro.plate("rows", len(z)):
                numpyro.sample("x", law)

        def surrogate(z, x):
            mean = z[:, :5] @ jnp.array(self.c) + self.effect * x + self.square * x**2
            with numpyro.plate("rows", len(z)):
                numpyro.sample("v", dist.Normal(mean, self.v_sd))

        return cs.CovariateModel(z=confounders, x=treatment, v=surrogate)

    def fitted(self, n, rng):
        z, x, v = self.draw(n, rng)
        family = cs.models.Logistic() if self.binary_x else cs.models.Linear()
        model = cs.CovariateModel(
            z=parts_of(self.model()).declared["z"].spec, x=family, v=cs.models.Linear()
        )
        return model.fit(cs.Data(x=x, z=z, v=v), rng=rng)


@dataclass(frozen=True)
class Cell:
    source: Population
    target: Population
    beta: float
    gamma: float = 0.0
    outcome: str = "normal"
    fit_rows: int = 0

    def both(self, **changes):
        return replace(
            self, source=replace(self.source, **changes), target=replace(self.target, **changes)
        )

    def data(self, rng, n=500, population="source"):
        z, x, v = getattr(self, population).draw(n, rng)
        y = z[:, :5].sum(axis=1) ** 2 + self.beta * v + self.gamma * x
        y += 3 * rng.standard_t(1.5, n) if self.outcome == "heavy" else rng.normal(size=n)
        return cs.Data(x=x, z=z, v=v, y=y > 14 if self.outcome == "binary" else y)

    def models(self, rng=None):
        if self.fit_rows:
            return self.source.fitted(self.fit_rows, rng), self.target.fitted(self.fit_rows, rng)
        return self.source.model(), self.target.model()


def cell(a_source, a_target, beta, shift=0.1, **more):
    return Cell(
        Population(0.0, C_SOURCE, a_source), Population(shift, C_TARGET, a_target), beta, **more
    )


NULL, ALTERNATIVE = cell(1, 0, 1), cell(0, 2, 1.4)
HARSH = cell(1, 0, 1, shift=1.0).both(v_sd=1.0)
CELLS = {
    "null": NULL,
    "alternative": ALTERNATIVE,
    "direct": cell(0, 2, 2, gamma=1),
    "weak": cell(0, 0.5, 1.4),
    "far null": cell(1, 0, 1, shift=1.0),
    "far alternative": cell(0, 2, 1.4, shift=1.0),
    "harsh null": HARSH,
    "sharp null": HARSH.both(v_sd=0.5),
    "sharpest null": HARSH.both(v_sd=0.2),
    "farthest null": cell(1, 0, 1, shift=2.0).both(v_sd=1.0),
    "harsh null, binary Y": replace(HARSH, outcome="binary"),
    "harsh null, fitted on 1,000": replace(HARSH, fit_rows=1000),
    "null, fitted on 400": replace(NULL, fit_rows=400),
    "null, fitted on 1,000": replace(NULL, fit_rows=1000),
    "alternative, fitted on 1,000": replace(ALTERNATIVE, fit_rows=1000),
    "binary null": replace(NULL, outcome="binary").both(binary_x=True),
    "heavy null": replace(NULL, outcome="heavy"),
    "coefficient shift": replace(NULL, target=replace(NULL.source, effect=0)),
    "identical": Cell(*[replace(NULL.source, effect=0)] * 2, 1.0),
}


def simulate(cell, make_test, replicates, seed=0, **run):
    """Yield one result for each replicate."""
    for replicate in range(replicates):
        rng = np.random.default_rng([seed, replicate])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cs.ReliabilityWarning)
            result = make_test(*cell.models(rng)).run(cell.data(rng), rng=rng, **run)
        yield result
