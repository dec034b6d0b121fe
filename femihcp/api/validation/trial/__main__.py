"""python -m femihcp.api.validation.trial 7 20-39: one line for each of these seeds, then the trial's rows."""

import argparse
import sys

from femihcp.api.validation.trial.scoring import rows_of, score


def _seeds(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description="Score single seeds of the trial.")
    parser.add_argument("seeds", nargs="+", type=_seeds, help="a seed, or a range such as 20-39")
    scores = []
    for seed in (seed for seeds in parser.parse_args().seeds for seed in seeds):
        scores.append(score(seed))
        sys.stdout.write(f"{scores[-1]}\n")
        sys.stdout.flush()
    for row in rows_of(scores):
        sys.stdout.write(f"{'holds' if row.holds else 'MISS '} {row.name}: {row.value:.3g}\n")


if __name__ == "__main__":
    main()
