"""Scores the monitor, at its defaults, on disturbed feeds, and on real streams in a folder's subfolders."""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from benchmarks.field import DATA, edges, feeds, groups, labelled, leagues, pools
from benchmarks.tables import table


def rows(kind: ModuleType, paths: list[Path]) -> Iterator[list[object]]:
    total, figures = Counter(), []
    for path in paths:
        counts, own = kind.score(path)
        total, figures = total + counts, figures + own
        yield kind.row(path.name.partition(".")[0].replace("_", " "), counts, own)
    yield kind.row("All", total, figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA)
    folder = parser.parse_args().folder
    table("Disturbed feeds", feeds.HEADER, feeds.table_rows())
    if (folder / "labelled").is_dir():
        table("Marked windows", labelled.HEADER, labelled.table_rows(folder / "labelled"))
    kinds = {"Edges": ("edges", edges), "Groups": ("edges", groups), "Leagues": ("leagues", leagues)}
    for title, (name, kind) in kinds.items():
        if not (paths := sorted((folder / name).glob("*.csv*"))):
            parser.error(f"{folder / name} holds no CSV files; docs/figures.md says what they are")
        table(title, kind.HEADER, rows(kind, paths))
    if (folder / "pools").is_dir():
        table("Log loss in open pools and races", pools.HEADER, pools.table_rows(folder / "pools"))


if __name__ == "__main__":
    main()
