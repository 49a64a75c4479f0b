"""Is quitting smoking related to men's blood pressure, if only women's pressure was measured?

Usage: pip install causaldata && python examples/nhefs.py [PLOT.png]

The data is the NHANES I Epidemiologic Follow-up Study (US National Center for Health Statistics),
as packaged in causaldata. Weight gain, recorded for everyone, is the surrogate. Men's pressure
was in fact measured too, so it can check the assumption; it never enters the p-value.
"""

import sys

import cspcr_ppl as cs

try:
    from causaldata import nhefs
except ModuleNotFoundError:
    sys.exit("This example's data is in the package causaldata: pip install causaldata")

people = nhefs.load_pandas().data
is_woman = people["sex"].astype(int) == 1

result = cs.shifted_ci_test(
    people[is_woman],
    people[~is_woman],
    x="qsmk",
    y="sbp",
    z=["age", "race", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"],
    v=["wt82_71"],
    rng=0,
)
print(result.summary())
if len(sys.argv) > 1:
    result.plot().savefig(sys.argv[1], dpi=80)
