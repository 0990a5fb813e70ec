"""Every command that `ahnseg` has."""

import click

from ahnseg.cli.main import cli


def commands(command=cli, words=()):
    """Each command and group, under the words that follow `ahnseg`."""
    found = {words: command}
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            found |= commands(inner, (*words, name))
    return found
