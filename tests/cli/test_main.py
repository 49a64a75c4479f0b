import pytest
import typer
from typer.testing import CliRunner

from cspcr_ppl.cli.main import app

SINGLE = [
    (name, option.opts[0])
    for name, command in typer.main.get_command(app).commands.items()
    for option in command.params
    if option.opts[0].startswith("--") and not (option.multiple or option.is_flag)
]


@pytest.mark.parametrize(("command", "flag"), SINGLE)
def test_an_option_of_one_value_cannot_be_repeated(command, flag):
    done = CliRunner().invoke(app, [command, flag, "1", f"{flag}=2"])
    assert done.exit_code == 2
    assert f"{flag} takes one value, but was given twice" in done.output


def test_lists_and_switches_can_be_repeated():
    done = CliRunner().invoke(app, "test a.csv b.csv --x a --y b --z c --z d --json --json")
    assert "no such file" in str(done.exception)
