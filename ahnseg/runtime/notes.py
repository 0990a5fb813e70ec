"""Telling the notes of many photos without flooding the terminal."""

from collections import Counter
from collections.abc import Mapping

from ahnseg.runtime.messages import log

_MOST_ON_A_TOPIC = 3


class Notebook:
    """Logs the first few notes on each topic, and at the end counts the rest."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, photo: object, notes: Mapping[str, str]) -> None:
        for topic, note in notes.items():
            self._counts[topic] += 1
            if self._counts[topic] <= _MOST_ON_A_TOPIC:
                log.warning("%s: %s", photo, note)

    def close(self) -> None:
        for topic, count in self._counts.items():
            if count > _MOST_ON_A_TOPIC:
                log.warning("%d more photos have a note on %s", count - _MOST_ON_A_TOPIC, topic)
