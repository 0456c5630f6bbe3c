"""The papers' simulation tables, published beside ours: `make reproduce`."""

import argparse

from benchmarks.papers import attachment, comparison, directed, races


def main() -> None:
    papers = {"attachment": attachment, "directed": directed, "comparison": comparison, "races": races}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the runs")
    parser.add_argument("--only", choices=papers)
    arguments = parser.parse_args()
    for name, paper in papers.items():
        if arguments.only in (None, name):
            paper.reproduce(max(paper.RUNS // (20 if arguments.quick else 1), 5))


if __name__ == "__main__":
    main()
