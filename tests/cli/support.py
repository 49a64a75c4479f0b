"""The `cspcr` command in this process, since a new one takes seconds to import and to compile."""

import io
import os
import warnings
from contextlib import redirect_stderr, redirect_stdout
from subprocess import CompletedProcess
from unittest import mock

import pytest

from cspcr_ppl.cli.main import main


def cspcr(*arguments):
    """The entry point's exit code and output. What it sets for its process is put back."""
    command = ["cspcr", *map(str, arguments)]
    with (
        mock.patch("sys.argv", command),
        mock.patch.dict(os.environ),
        warnings.catch_warnings(),
        redirect_stdout(io.StringIO()) as stdout,
        redirect_stderr(io.StringIO()) as stderr,
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return CompletedProcess(command, ended.value.code, stdout.getvalue(), stderr.getvalue())
