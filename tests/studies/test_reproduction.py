import numpy as np
from sklearn.linear_model import ElasticNetCV

from cspcr_ppl.models import ElasticNet
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.studies import paper_scenario


def test_the_papers_estimator_is_an_elastic_net_on_the_raw_columns():
    one = paper_scenario(n_fit=300, fit={"v": ElasticNet()}).simulate(rng=0)
    rows, found = one.source_rows, parts_of(one.source).declared["v"].known.point
    features = np.column_stack([rows.z, rows.x])
    largest = 2 * np.abs((rows.v - rows.v.mean()) @ features).max() / len(rows)
    net = ElasticNetCV(alphas=largest * np.logspace(0, -3, 20), cv=5).fit(features, rows.v)
    np.testing.assert_allclose(found["slopes"], net.coef_, atol=1e-6)
    np.testing.assert_allclose(found["intercept"], net.intercept_, atol=1e-6)
    np.testing.assert_allclose(found["scale"], np.std(rows.v - net.predict(features)))
