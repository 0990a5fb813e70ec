"""What a program can rely on: public signatures, public attributes and command-line flags."""

import inspect

import click

import ahnseg
from ahnseg.cli.main import cli


def signatures():
    """For each public callable: its parameters in order, as [name, kind, default]."""
    return {
        name: [
            [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
            for each in inspect.signature(value).parameters.values()
        ]
        for name in ahnseg.__all__
        if callable(value := getattr(ahnseg, name))
        # These are returned to the user, who never calls them.
        and name not in ("AhnsegError", "Evaluation", "Model", "Segmentation", "Solution")
    }


def commands(command=cli, words=()):
    """Each command and group, under the words that follow `ahnseg`."""
    found = {words: command}
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            found |= commands(inner, (*words, name))
    return found


def flags():
    """For each command: each spelling of each parameter, and what it takes."""
    return {
        " ".join(["ahnseg", *words]): {
            spelling: {
                "flag": getattr(parameter, "is_flag", False),
                "multiple": parameter.multiple,
                "required": parameter.required,
                "choices": list(getattr(parameter.type, "choices", ())),
            }
            for parameter in command.params
            for spelling in parameter.opts
        }
        for words, command in commands().items()
    }
