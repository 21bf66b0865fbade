"""Counts the words of Lempel and Ziv's 1976 parsing, by the algorithm of Kaspar and Schuster."""

from typing import Any

import numba

from gadray.numba_kernels import array, kernel


@kernel(array(numba.boolean, 2), array(numba.int64, 1, written=True))
def count_words(sequences: Any, counts: Any) -> None:
    """A word is the shortest stretch that cannot be copied from an earlier start."""
    length = sequences.shape[1]
    for row in range(len(sequences)):
        symbols, start, words = sequences[row], 1, 1
        while start < length:
            longest = 0
            for earlier in range(start):
                copied = 0
                while start + copied < length and symbols[earlier + copied] == symbols[start + copied]:
                    copied += 1
                longest = max(longest, copied)
            start, words = start + longest + 1, words + 1
        counts[row] = words
