"""A study of your own: how much unlabelled data does a trial with a binary outcome need?

python examples/study.py --replicates 200 --out study.png
"""

import argparse

import numpyro
import numpyro.distributions as dist
from matplotlib.figure import Figure

import cspcr_ppl as cs


def confounders(n):
    with numpyro.plate("rows", n):
        numpyro.sample("z", dist.Normal(0.0, 1.0).expand([3]).to_event(1))


def treatment(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(logits=0.5 * z[:, 0]))


def marker(z, x):
    effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(0.5 * z[:, 1] + effect * x, 1.0))


def event(z, v):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("y", dist.Bernoulli(logits=1.5 * v + z[:, 0] - 1.0))


def trial(effect, n_fit):
    """The treatment moves the marker by 0.5 in the source, and by `effect` in the target."""
    truth = cs.CovariateModel(z=confounders, x=treatment, v=marker)
    return cs.studies.Scenario(
        source=truth.with_posterior(v={"effect": 0.5}),
        target=truth.with_posterior(v={"effect": effect}),
        outcome=event,
        n=600,
        assumed=cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear()),
        n_fit=n_fit,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", help="A file for the power curves and the null's QQ plot.")
    options = parser.parse_args()
    numpyro.enable_x64()

    result = cs.studies.run_study(
        trial,
        ["algorithm2", "surrogate"],
        grid={"effect": [0.0, 0.2, 0.4, 0.6], "n_fit": [200, 2000]},
        replicates=options.replicates,
        rng=0,
        n_jobs=options.jobs,
    )
    print(result.summary())
    print("flagged: the verdict was not ok. silent: rejected with the verdict ok.")
    if options.out:
        figure = Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        result.plot_power("effect", ax=left)
        result.where(effect=0.0).plot_qq(ax=right)
        figure.savefig(options.out, dpi=90)


if __name__ == "__main__":
    main()
