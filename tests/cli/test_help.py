"""Help and completion cover every command there is."""

import shlex
import sys

import pytest
import typer
from typer.testing import CliRunner

from millpond.cli.main import app

ROOT = typer.main.get_command(app)


def walk(command, words=()):
    yield words
    for name, child in getattr(command, "commands", {}).items():
        yield from walk(child, (*words, name))


@pytest.mark.parametrize("words", list(walk(ROOT)), ids=" ".join)
def test_help_has_an_example_that_parses(words):
    shown = CliRunner().invoke(app, [*words, "--help"], env={"COLUMNS": "200"}).output
    _, found, examples = shown.partition("Example")
    assert found
    lines = [line for line in examples.splitlines() if " ".join(["millpond", *words]) in line]
    assert lines
    example = lines[0][lines[0].index("millpond") :].split(" && ")[0].split(" >")[0]
    command, arguments = ROOT, shlex.split(example)[1:]
    while hasattr(command, "commands"):
        command = command.commands[arguments.pop(0)]
    command.make_context("millpond", arguments)


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("doc", ["doctor"]), ("repo fo", ["fork"]), ("repo create a --visibility pu", ["public"])],
)
def test_bash_completes_commands_and_values(terminal, typed, offered):
    program = terminal.home / "millpond"
    program.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-m", "millpond.cli"])} "$@"\n')
    program.chmod(0o755)
    script = f"""
        eval "$(./millpond completion bash)"
        COMP_WORDS=(millpond {typed}); COMP_CWORD={len(typed.split())}
        $(complete -p millpond | grep -o '_[a-z_]*') ./millpond; echo "${{COMPREPLY[@]}}"
    """
    assert terminal.spawn(["bash", "-ec", script]).communicate(timeout=60)[0].split() == offered


@pytest.mark.parametrize(("shell", "sign"), [("zsh", "#compdef millpond"), ("fish", "complete --command")])
def test_other_shells_get_their_script(terminal, shell, sign):
    assert sign in terminal.run("completion", shell)
