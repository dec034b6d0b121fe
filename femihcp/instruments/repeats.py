"""Readings and frames that repeat: a logger's hold, which is sound, and a stuck channel, which is not."""

import numpy as np

from femihcp.problem.arrays import Array, Flags, Indices

#: A run of equal readings is judged against so many readings before it.
_CONTEXT = 12
#: So many runs of one length are no chance.
_LEAST_RUNS = 6
#: The share of a record that must follow a pattern. The rest may be bursts, or readings that agree by chance.
_MOSTLY = 0.9
#: Under a hold, so many runs in a row always span one of two numbers of rows. By chance they do so in 6 cases of 10.
_PATTERN = 40
#: A creep is below this share of the real changes, among the first so many.
_CREEP, _SAMPLED = 0.05, 20_000
#: A stuck value is left and reached by so many times the largest step before it, and by this share of the range.
_LEAP, _LEAST_SHARE = 8.0, 0.02
#: Noise that exceeds the rounding shows so many values in the context, and turns in this share of it (white: 0.73).
_DISTINCT, _TURNS = 8, 0.4


def fresh_rows(changes: Array) -> Flags:
    """Which rows (n,) are new readings, and not the last one held. `changes` (n − 1,) are from each to the next.

    A run that outlasts the hold counts as several readings, so that it can still be found to be stuck.
    """
    rows = np.arange(len(changes) + 1)
    changes = _less_creep(changes)
    edges = np.flatnonzero(np.concatenate([[True], changes != 0, [True]]))
    lengths = np.diff(edges)
    if not _LEAST_RUNS <= len(lengths) <= len(changes):
        return rows >= 0
    # Rounding turns a steady rise into even stairs too, but each is one rung high.
    sizes = np.abs(changes[changes != 0])
    hold = 1 if np.mean(sizes < 1.5 * sizes.min()) > _MOSTLY else _hold(lengths)
    beats = np.bincount(edges[1:-1] % hold)
    if beats.max() > _MOSTLY * beats.sum():
        return np.asarray((rows % hold == beats.argmax()) | (rows == 0))
    return np.asarray((rows - np.repeat(edges[:-1], lengths)) % hold == 0)


def _less_creep(changes: Array) -> Array:
    """A held value may creep by a correction that was added later. Such tiny, equal changes become 0."""
    sizes = np.abs(changes[:_SAMPLED])
    creep, large = np.quantile(sizes, [0.25, 0.9], method="nearest") if len(sizes) else (0.0, 0.0)
    if not 0 < creep < _CREEP * large:
        return changes
    alike = np.abs(np.abs(changes) - creep) < _CREEP**2 * creep
    return np.where(alike, 0.0, changes) if alike.mean() > 1 / 3 else changes


def _hold(lengths: Indices) -> int:
    """For how many rows a reading is held at most, from the lengths of the runs of one value.

    A hold makes runs of one length and its multiples, or of two lengths in a regular pattern where the rates are not
    multiples. Rounding makes uneven runs.
    """
    shortest, longest = np.quantile(np.repeat(lengths, lengths), [0.1, 0.9], method="nearest")
    if shortest > 1 and longest - shortest <= 1:
        return int(longest)
    commonest = int(np.bincount(lengths[lengths > 1]).argmax())
    if np.sum(lengths[lengths % commonest == 0]) > _MOSTLY * lengths.sum():
        return commonest
    if longest != 2 or len(lengths) < 2 * _PATTERN:
        return 1
    ends = np.cumsum(lengths)
    counts = np.bincount(ends[_PATTERN:] - ends[:-_PATTERN])
    return 2 if (counts[1:] + counts[:-1]).max() > _MOSTLY * counts.sum() else 1


def stuck(values: Array) -> Flags:
    """Runs of one value in a record (n,) without gaps, as from an open, frozen or saturated channel.

    Rounding repeats values too, and so do exact readings. So a run must lie between leaps, or be long in a record whose
    noise exceeds its rounding.
    """
    found = np.zeros(len(values), dtype=bool)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
    runs = (np.diff(edges) >= 3) & (edges[:-1] >= _CONTEXT)
    if not runs.any() or len(levels := np.unique(values)) < _CONTEXT:
        return found
    starts = edges[:-1][runs]
    ends = edges[1:][runs]
    before = values[starts[:, None] + np.arange(-_CONTEXT, 0)]
    usual = np.maximum(np.abs(np.diff(before)).max(axis=1), np.diff(levels).min())
    least = np.maximum(_LEAP * usual, _LEAST_SHARE * np.ptp(levels))
    entry = values[starts] - values[starts - 1]
    way_out = np.append(values, np.inf)[ends] - values[starts]
    leaping = (np.abs(entry) > least) & (np.abs(way_out) > least)
    faulty = leaping.copy()
    long = ends - starts >= _CONTEXT
    faulty[long] |= _is_noisy(before[long])
    for start, end in zip(starts[faulty], ends[faulty], strict=True):
        found[start:end] = True
    # A value far from all others that has shown itself as a mark is one wherever it stands.
    for mark in np.unique(values[starts[leaping]]):
        if np.count_nonzero(np.abs(levels - mark) < _LEAST_SHARE * np.ptp(levels)) == 1:
            found |= values == mark
    return found


def _is_noisy(rows: Array) -> Flags:
    """Whether each row of readings wavers, and over more levels than rounding alone would give."""
    # Single precision resolves no finer than this.
    resolution = 1e-7 * rows.max(axis=1, keepdims=True)

    def varied(values: Array) -> Flags:
        return np.asarray(1 + (np.diff(np.sort(values)) > resolution).sum(axis=1) >= _DISTINCT)

    bends = np.diff(rows, 2)
    return varied(rows) & varied(bends) & (np.mean(bends[:, 1:] * bends[:, :-1] < 0, axis=1) > _TURNS)
