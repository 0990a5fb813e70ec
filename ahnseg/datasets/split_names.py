"""The words that name a split."""

import re
from collections.abc import Iterable

SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "validation", "valid", "validate"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


def split_in(names: Iterable[str]) -> str | None:
    """The split of the first name that holds a word for just one, as instances_val2017 does."""
    for name in names:
        words = re.findall("[a-z]+", name.lower())
        if len(splits := {SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES}) == 1:
            return splits.pop()
    return None
