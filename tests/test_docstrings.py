"""The public functions explain themselves, and their examples are true."""

import doctest
import importlib
import inspect
import pkgutil
import typing

import numpy as np
import pytest
from scenes import NAMES, write_scores

import ahnseg
from ahnseg import api
from ahnseg.datasets import open_dataset as opening

FUNCTIONS = [name for name in ahnseg.__all__ if inspect.isfunction(getattr(ahnseg, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_describes_its_arguments_and_its_example_runs(name, run, tmp_path):
    function = getattr(ahnseg, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    names = list(signature.parameters)
    if "Keyword Args:" in text:
        (keywords,) = typing.get_args(signature.parameters[names.pop()].annotation)
        names += keywords.__annotations__
    assert [each for each in names if f"\n    {each}: " not in text] == []
    assert ("Returns:" in text) == (signature.return_annotation is not None)

    write_scores(tmp_path / "my-data/train", tmp_path / "scores", range(3))
    write_scores(tmp_path / "my-data/test", tmp_path / "scores", range(3, 5))
    (tmp_path / "my-data/classes.csv").write_text("\n".join(["name", *NAMES]))
    example = doctest.DocTestParser().get_doctest(text, {"ahnseg": ahnseg, "np": np}, name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0
    assert failed == 0


def test_every_package_names_a_file_to_start_reading_at():
    for found in pkgutil.walk_packages(ahnseg.__path__, "ahnseg."):
        if found.ispkg:
            package = importlib.import_module(found.name)
            start = package.__doc__.split("Start reading at `")[1].split(".py`")[0]
            assert importlib.util.find_spec(f"{found.name}.{start}")


@pytest.mark.parametrize(
    ("keywords", "taker"), [(api.Keywords, api._label), (opening.Keywords, opening.survey_dataset)]
)
def test_the_typed_keywords_are_those_that_are_taken(keywords, taker):
    parameters = inspect.signature(taker).parameters.values()
    taken = {each.name: each.annotation for each in parameters if each.kind == each.KEYWORD_ONLY}
    assert taken == keywords.__annotations__


def test_a_keyword_of_another_function_is_refused():
    with pytest.raises(TypeError, match="classes"):
        ahnseg.segment(np.zeros((8, 8), np.uint8), classes=["a", "b"])
