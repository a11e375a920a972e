"""Reduce artists and titles to keys that ignore how they were typed."""

import re
import unicodedata
from typing import NamedTuple

# Letters that Unicode does not split into a plain letter and an accent.
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "œ": "oe", "đ": "d", "ð": "d", "ł": "l", "þ": "th", "\u0131": "i"})
_ACCENTS = re.compile("[\u0300-\u036f'\u2019`\u00b4]")  # and apostrophes, which file names often drop
_GUESTS = re.compile(r"[\s(\[]+(feat|ft|featuring)\b.*")
_BRACKETS = re.compile(r"\([^)]*\)?|\[[^\]]*\]?")  # perhaps never closed, in a name that was cut short
_VERSION = (
    r"\b(live|remaster\w*|version|edit|mix|remix|mono|stereo|demo|acoustic|karaoke|instrumental|bonus|unplugged)\b"
)
# "(Live at Leeds)" or " - 2009 Remaster"
_VERSION_NOTE = re.compile(rf"[(\[][^)\]]*{_VERSION}[^)\]]*[)\]]?|\s-\s[^-]*{_VERSION}.*")
_ARTICLE = re.compile(r"^the\s+(?=\w)|,\s*the\s*$|\s+the$")  # "The Who", "Who, The" and "Who The"
_NUMERAL = re.compile(r"\d+|\b(?:ii|iii|iv|vi|vii|viii|ix)\b|\b[ivx]$")  # a lone "I" counts only at the end
_ROMAN = dict(zip(("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x"), range(1, 11), strict=True))
# These bound the work on a very long name, and are far beyond any real one.
_LONGEST = 300
_MOST_DIGITS = 30


class Title(NamedTuple):
    """`keys` has the title with what is in brackets, then without. Titles with other `numbers` are other pieces."""

    keys: tuple[str, ...]
    numbers: tuple[int, ...]
    qualified: bool  # it says "live", "remastered" or the like


def artist_keys(artist: str) -> tuple[str, ...]:
    """Give an artist's keys: as written, then with the surname moved: "Rogers, Kenny" is "Kenny Rogers"."""
    words = _words(_ARTICLE.sub("", _BRACKETS.sub(" ", _GUESTS.sub("", _folded(artist))).strip()))
    orders = (words, words[1:] + words[:1]) if 1 < len(words) < 4 else (words,)
    return tuple("".join(order) or _folded(artist) for order in orders)


def title_of(title: str) -> Title:
    """Put a title, as it was typed, into the forms in which it is compared."""
    folded = _folded(title)
    bare = _GUESTS.sub("", _VERSION_NOTE.sub(" ", folded)).strip()
    forms = (" ".join(_words(_ARTICLE.sub("", form.strip()))) for form in (bare, _BRACKETS.sub(" ", bare)))
    whole, short = (re.sub(r"\bpt\b", "part", form) for form in forms)
    numbers = tuple(_ROMAN.get(number) or int(number[:_MOST_DIGITS]) for number in _NUMERAL.findall(whole))
    keys = dict.fromkeys(form.replace(" ", "") for form in (whole or folded, short) if form)
    return Title(tuple(keys), numbers, bare != folded)


def title_key(title: str) -> str:
    """Give the one key that versions of a song share: "help" for "Help! (Live)". It is empty for an empty title."""
    keys = title_of(title).keys
    return keys[-1] if keys else ""


def _folded(text: str) -> str:
    """In lower case, with no accents."""
    text = re.sub(r"^The(?=[A-Z][a-z])", "The ", text)  # "TheBeatles"
    decomposed = unicodedata.normalize("NFKD", text[:_LONGEST].casefold().translate(_LETTERS))
    return _ACCENTS.sub("", decomposed).replace("_", " ").strip()


def _words(text: str) -> list[str]:
    """Without "and", however that is written or left out."""
    words = re.findall(r"\w+", text)
    return [word for n, word in enumerate(words) if word != "and" and (word != "n" or n in (0, len(words) - 1))]
