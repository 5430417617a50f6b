"""Recognises the text files of GloVe, word2vec and fastText: on each line, a word and its numbers.

Their writers quote nothing, and a word may be any token, such as a quotation mark.
"""

from __future__ import annotations

import re

from dkmeans.io.csv.header import is_numeric

_SIZES = re.compile(r"([0-9]+) ([0-9]+) *(?=\n)")
_LINE = re.compile(r"([^ \t]+)((?:[ \t]++[-+.0-9eEnaif]++)++) *")
# A word with a quotation mark or an unusual space, unless it is quoted as in CSV.
_ODD_WORD = re.compile(r'^(?!"(?:[^"\n]|"")*+"[ \t])(?=[^ \t\n]*?(?:"|[^\S \t\n]))[^ \t\n]+', re.M)


def as_word_vectors(sample: str) -> tuple[str, int | None] | None:
    """Return a file's first lines as CSV, if they are word vectors, and the number of words that it states.

    A first line that holds the numbers of words and of dimensions is made empty.
    """
    sizes = _SIZES.match(sample)
    sample = sample[sizes.end() :] if sizes else sample
    words, widths = [], {int(sizes[2])} if sizes else set()
    for line in filter(None, sample.split("\n")):
        if not (match := _LINE.fullmatch(line)):
            return None
        words.append(match[1])
        widths.add(len(match[2].split()))
    if not words or len(widths) > 1 or widths == {1} or (not sizes and is_numeric(words)):
        return None
    return with_quoted_words(sample), int(sizes[1]) if sizes else None


def with_quoted_words(lines: str) -> str:
    """Quote the words that would otherwise open a quoted cell or fall apart."""
    return _ODD_WORD.sub(lambda word: '"' + word[0].replace('"', '""') + '"', lines.replace("\r\n", "\n"))
