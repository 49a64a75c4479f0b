"""Reading leaves the process's warnings alone, and gives none of its own."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import cspcr_ppl as cs
from tests.genetics.support import imputed_from, study, write
from tests.tables.test_formats import TRIAL
from tests.tables.writers import WRITERS


@pytest.fixture(params=[*WRITERS, "vcf", "bcf", "pgen", "bgen"])
def read(request, tmp_path):
    """A function that reads a file. It has run once, since an import may add a filter."""
    path, reader = tmp_path / f"a.{request.param}", cs.read_table
    if request.param in WRITERS:
        WRITERS[request.param](TRIAL, path)
    else:
        genotypes = imputed_from(study(source=20, target=20)[0])
        genotypes.dosages[0] = -1
        write(path, genotypes)
        reader = cs.genetics.read_genotypes
    reader(path)
    return lambda *_: reader(path)


def test_no_warning_is_given_or_filtered(read, monkeypatch, recwarn):
    callers, enter = [], warnings.catch_warnings.__enter__

    def noting(self):
        callers.append(Path(sys._getframe(1).f_code.co_filename))
        return enter(self)

    recwarn.clear()
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noting)
    read()
    assert not recwarn.list
    assert not [file for file in callers if file.is_relative_to(Path(cs.__file__).parent)]


def test_threads_leave_the_filters_as_they_were(read):
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(read, range(8)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_arviz_is_imported_without_its_daily_notice(tmp_path):
    program = "from cspcr_ppl.runtime.imports import import_arviz; import_arviz()"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "FutureWarning" not in run.stderr, "ArviZ records its daily notice in a new way."
