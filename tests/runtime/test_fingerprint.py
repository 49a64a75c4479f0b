import functools
import subprocess
import sys
import types

import numpy as np

import cspcr_ppl as cs
from cspcr_ppl.runtime.fingerprint import fingerprint
from tests.citest import small

SLOPE = np.array([1.0, 2.0])


def make(offset):
    return lambda z: z @ SLOPE + offset


def test_functions_built_alike_agree_and_others_differ():
    assert fingerprint(make(1.0)) == fingerprint(make(1.0))
    assert fingerprint(make(1.0)) != fingerprint(make(2.0))
    assert fingerprint(functools.partial(make, 1)) != fingerprint(functools.partial(make, 2))
    assert fingerprint(lambda z: z + 1) != fingerprint(lambda z: z + 2)


def test_an_edited_global_attribute_or_module_changes_the_digest(monkeypatch):
    settings, module = types.SimpleNamespace(scale=1.0), types.ModuleType("mine")
    module.shift = 0.0

    def model(z):
        return z @ SLOPE * settings.scale + module.shift

    seen = {fingerprint(model)}
    monkeypatch.setitem(globals(), "SLOPE", SLOPE * 2)
    seen.add(fingerprint(model))
    settings.scale = 2.0
    seen.add(fingerprint(model))
    module.shift = 1.0
    seen.add(fingerprint(model))
    assert len(seen) == 4


def test_using_data_or_a_model_does_not_change_its_digest():
    data, model = small.rows(0.0), small.model(np.random.default_rng(0).normal(0, 0.1, 200))
    before = fingerprint((data, model))
    cs.ShiftedCITest(model, model).run(data, rng=0)
    assert fingerprint((data, model)) == before


def test_digest_is_the_same_in_another_process():
    code = (
        "from cspcr_ppl.runtime.fingerprint import fingerprint; import numpy as np;"
        "print(fingerprint([{'a', 'b', 'c'}, np.arange(3), lambda z: np.sin(z) in {'p', 'q'}]))"
    )
    runs = {subprocess.check_output([sys.executable, "-c", code]) for _ in range(2)}
    assert len(runs) == 1
