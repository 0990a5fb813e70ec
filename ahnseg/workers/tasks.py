"""The interface that all workers share, and how a task's error becomes a result."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from traceback import format_exception
from typing import Any, NoReturn, Protocol, TypeVar

from ahnseg.errors import AhnsegError, WorkerTraceback, describe_unexpected, param
from ahnseg.runtime.messages import collect_warnings, log_error, progress_bar
from ahnseg.runtime.threads import one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Any, Item], Result]


@dataclass(frozen=True)
class Failure:
    """In place of a result: one line that starts with the file's name."""

    message: str
    cause: BaseException | None = None

    def raise_error(self) -> NoReturn:
        raise AhnsegError(self.message) from self.cause

    def log(self) -> None:
        log_error(self.message, self.cause)


class Workers(Protocol):
    """Somewhere to run tasks."""

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        """Yield each item with `task(shared, item)`, in any order. `shared` is sent only once."""


class InProcess:
    """Runs tasks one by one, in this process."""

    def map(
        self, task: Task[Item, Result], shared: Any, items: Iterable[Item]
    ) -> Generator[tuple[Item, Result | Failure], None, None]:
        for item in items:
            yield item, attempt(task, shared, item)


def attempt(task: Task[Item, Result], shared: Any, item: Item) -> Result | Failure:
    try:
        return task(shared, item)
    except AhnsegError as error:
        return Failure(str(error) if ": " in str(error) else f"{item}: {error}", error.__cause__)
    except MemoryError as error:
        return Failure(
            f"{item}: ran out of memory; use fewer {param('jobs')} or a smaller input", error
        )
    except Exception as error:  # a fault of ours must not cost the rest of the batch
        return Failure(f"{item}: {describe_unexpected(error)}", error)


def attempt_remotely(task: Task[Item, Result], shared: Any, item: Item) -> tuple[Any, list[str]]:
    """Run a task in a worker. Return its result, and the warnings for the caller to repeat."""
    with collect_warnings() as messages, one_thread():
        result = attempt(task, shared, item)
    if isinstance(result, Failure) and result.cause:  # a traceback can only travel as text
        result = Failure(result.message, WorkerTraceback("".join(format_exception(result.cause))))
    return result, messages


def dead_worker(item: object) -> Failure:
    return Failure(
        f"{item}: its worker died, perhaps for lack of memory; run again, with fewer "
        f"{param('jobs')}"
    )


def every_result(
    workers: Workers, title: str | None, task: Task[Item, Result], shared: Any, items: list[Item]
) -> Generator[tuple[Item, Result], None, None]:
    """Run `Workers.map` and stop at the first failure. A `title` gives it a progress bar."""
    bar = progress_bar(title or "", len(items), bool(title))
    with bar, closing(workers.map(task, shared, items)) as results:
        for item, result in results:
            if isinstance(result, Failure):
                result.raise_error()
            bar.update()
            yield item, result
