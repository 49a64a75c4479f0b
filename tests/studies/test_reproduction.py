import numpy as np
from sklearn.linear_model import ElasticNetCV

from cspcr_ppl.models import ElasticNet
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.studies import paper_scenario, reproduction, table_study
from cspcr_ppl.studies.cells import grouped
from cspcr_ppl.studies.keys import sharing_key


def test_the_papers_estimator_is_an_elastic_net_on_the_raw_columns():
    one = paper_scenario(n_fit=300, fit={"v": ElasticNet()}).simulate(rng=0)
    rows, found = one.source_rows, parts_of(one.source).declared["v"].known.point
    features = np.column_stack([rows.z, rows.x])
    largest = 2 * np.abs((rows.v - rows.v.mean()) @ features).max() / len(rows)
    net = ElasticNetCV(alphas=largest * np.logspace(0, -3, 20), cv=5).fit(features, rows.v)
    np.testing.assert_allclose(found["slopes"], net.coef_, atol=1e-6)
    np.testing.assert_allclose(found["intercept"], net.intercept_, atol=1e-6)
    np.testing.assert_allclose(found["scale"], np.std(rows.v - net.predict(features)))


def first_seeds(cells):
    groups, places = grouped(cells, 0, False)
    return [groups[number].seeds(1)[0] for number, _ in places]


def test_each_of_the_papers_settings_has_its_own_seeds_in_every_figure():
    cells = list(reproduction._cells())
    settings = [
        sharing_key((world.models, world.outcome_params, world.n_fit or 1000))
        for world in (cell.world for cell in cells)
    ]
    seeds = first_seeds(cells)
    assert len(set(seeds)) == len(set(settings)) == len(set(zip(seeds, settings, strict=True)))


def test_each_table_design_has_its_own_seeds_in_any_part_of_the_study():
    def seeds(designs, methods):
        cells = list(table_study._cells(designs, methods))
        return dict(zip((str(cell.labels) for cell in cells), first_seeds(cells), strict=True))

    whole = seeds([], [])
    assert len(set(whole.values())) == 19 + 12
    assert seeds(["heavy", "step"], ["algorithm2"]).items() <= whole.items()
