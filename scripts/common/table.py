"""A benchmark's figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np


@dataclass
class Table:
    """A cell that is added to several times, as for several seeds, shows their mean."""

    title: str
    rows: dict[str, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, row: str, column: str, figure: float) -> None:
        self.rows.setdefault(row, {}).setdefault(column, []).append(float(figure))

    def add_row(self, row: str, by_column: Mapping[str, float]) -> None:
        for column, figure in by_column.items():
            self.add(row, column, figure)

    def add_column(self, column: str, by_row: Mapping[str, float]) -> None:
        for row, figure in by_row.items():
            self.add(row, column, figure)

    def with_means(self) -> "Table":
        for row, cells in self.rows.items():
            self.add(row, "Mean", np.mean([np.mean(cell) for cell in cells.values()]))
        return self

    def markdown(self) -> str:
        columns = list(dict.fromkeys(column for cells in self.rows.values() for column in cells))
        lines = [[self.title, *columns], ["---", *["--:"] * len(columns)]]
        for row, cells in self.rows.items():
            lines.append([row, *(_shown(cells.get(column, [])) for column in columns)])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _shown(figures: list[float]) -> str:
    if not figures:
        return ""
    mean = np.mean(figures)
    return f"{mean:,.0f}" if abs(mean) >= 99.95 else f"{mean:#.3g}"
