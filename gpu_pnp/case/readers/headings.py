"""The name and the unit in a column's heading. What could be a unit is found, or doubted."""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from gpu_pnp.case.quantities import is_unit_of, thermal_kind

_PREFIXES = ("", "k", "d", "c", "m", "u", "µ", "μ", "n", "p", "f")
_BASES = ("m", "M", "s", "V", "A", "C", "J", "L", "mol", "eV")
_SYMBOLS = [*(prefix + base for base in _BASES for prefix in _PREFIXES), "min", "h", "Å"]
_SPELLED = re.compile(
    r"(?:kilo|deci|centi|milli|micro|nano|pico|[munµμ])?"
    r"(?:met(?:er|re)|molar|mole|lit(?:er|re)|sec(?:ond)?|volt)s?|(?:micron|[aå]ngstr[oö]m|minute|hour)s?"
)
_WORD = re.compile(r"[^\W\d_²³¹]+")
_TOKEN = re.compile(r"(?:[^\s_/.,:;=(){}\[\]-]|-(?=\d))+")
_BRACKETS = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}")
_NO_UNIT = re.compile(r"(?i)|aq\.?|-|[ivx]+|[xyzrt](?:, ?[xyzrt])*|.*=.*|\d?[+-]")
_SCALE = re.compile(r"10 ?(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])|\b\d[\d.]*[eE][+-]?\d|(?:[*×/]|\bx) ?10+\b")
# Units that need a molar mass, a pixel's size or the like.
_FOREIGN = re.compile(
    r"(?<=[\s_/.])(?:[kmuµμn]g|g(?=[\s_/.]?(?:per|[md]?[lL]|[cd]?m))|pp[mb]|m?[eE]q|molal|wt|%"
    r"|px|pixels?|voxels?)(?![^\W_])"
)
_LONGEST, _MOST_TOKENS = 200, 4


class Found(NamedTuple):
    name: str
    unit: str | None = None
    in_brackets: bool = False
    doubt: str | None = None  # the part that could be a unit, but is not surely one
    must_ask: bool = False  # whether passing over it would likely be wrong


def _spellings(text: str) -> Iterator[str]:
    """Every letter case in which all the words of a text are metric units."""
    options = [
        [word.lower()]
        if _SPELLED.fullmatch(word.lower())
        else [each for each in _SYMBOLS if each.lower() == word.lower()]
        for word in _WORD.findall(text)
    ]
    gaps = _WORD.split(text)
    for words in itertools.product(*options) if 0 < len(options) <= _MOST_TOKENS else ():
        yield "".join(itertools.chain(*itertools.zip_longest(gaps, words, fillvalue="")))


def is_metric(text: str) -> bool:
    """Pint also knows c, t and "point", which in a heading are mostly names."""
    return bool(thermal_kind(text) or any(_spellings(text)))


def _in_any_case(text: str, kind: str) -> str | None:
    return next((each for each in _spellings(text) if is_unit_of(each, kind)), None)


def as_unit(text: str, kind: str) -> str | None:
    """In capitals, MM is taken as mM or mm, and never as a million."""
    text = " ".join(text.split())
    if text.isupper() and (recased := _in_any_case(text, kind)):
        return recased
    return text if text and is_unit_of(text, kind) else None


def _runs(text: str) -> Iterator[tuple[list[re.Match[str]], list[str]]]:
    """Runs of words, the longest first, and the units that each could spell."""
    tokens = list(_TOKEN.finditer(text))
    for length in range(_MOST_TOKENS, 0, -1):
        for first in range(len(tokens) - length + 1):
            run = tokens[first : first + length]
            plain = " ".join(re.sub(r"[_.]", " ", text[run[0].start() : run[-1].end()]).split())
            plain = re.sub(r"(?i) per ", "/", plain)
            plain += ")" * (plain.count("(") - plain.count(")"))
            if is_metric(plain) and not re.match(r"\d(?! ?/)", plain):
                yield run, [plain, plain.replace(" ", "/")]


def _in_words(text: str, kind: str, names: Collection[str]) -> Found | None:
    """As in c/M, c / mol L-1, c_mM or "x in nm"."""
    weak = None
    for run, forms in _runs(text) if kind not in ("pure number", "mask") else ():
        before, after = text[: run[0].start()], text[run[-1].end() :]
        written = text[run[0].start() : run[-1].end()]
        if not (unit := next(filter(None, (as_unit(each, kind) for each in forms)), None)):
            if before and any(_in_any_case(each, kind) for each in forms):
                weak = weak or Found(text, doubt=written)
            continue
        is_divisor = before.rstrip(" (").endswith("/")
        is_last = not _TOKEN.search(after)
        if len(written) == 1 and not before and not is_last:
            continue  # a symbol, as in V_gate
        is_label = re.search(r"(?<![^\W_])\d[\d.]*[\s_]*$", before) or written in names
        if not is_divisor and (is_label or (len(written) == 1 and not before)):
            weak = weak or Found(text, doubt=unit)
        elif is_last:
            return Found(re.sub(r"(?i)(?:[\s_]in)?[\s_/.,:;(-]*$", "", before) or text, unit)
        else:
            return Found(text, doubt=written, must_ask=True)
    return weak


def find_unit(heading: str, kind: str, names: Collection[str] = ()) -> Found:
    """A unit of that kind. `names` are those of the species, which may look like units."""
    text = heading[:_LONGEST].partition("@")[0].strip()
    groups = [
        (each, (each[1] or each[2] or each[3] or "").strip()) for each in _BRACKETS.finditer(text)
    ]
    if groups and groups[0][0].start() == 0 and text[0] == "[" and not as_unit(groups[0][1], kind):
        groups = groups[1:]  # as in [Na+]
    name = text[: groups[0][0].start()].rstrip(" /_,") if groups else text
    if scale := _SCALE.search(re.sub(r"=\s*\S+", "", text)):
        return Found(name.partition("/")[0].strip(), doubt=scale[0], must_ask=True)
    for _, inside in reversed(groups):
        inside = "V" if inside == "v" else inside
        if (inside == "V" or not _NO_UNIT.fullmatch(inside)) and (unit := as_unit(inside, kind)):
            return Found(name, unit, in_brackets=True)
    outside = text
    for match, _ in groups:
        outside = outside.replace(match[0], " ")
    if foreign := _FOREIGN.search(outside):
        return Found(text[: foreign.start()].rstrip(" /_") or text, doubt=foreign[0], must_ask=True)
    words = [_in_words(each, kind, names) for each in (text, outside.strip())]
    if sure := next((each for each in words if each and each.unit), None):
        return sure
    if unknown := [inside for _, inside in groups if not _NO_UNIT.fullmatch(inside)]:
        return Found(name, doubt=unknown[-1], must_ask=True)
    top, slash, divisor = (part.strip() for part in outside.partition("/"))
    if slash and divisor not in names:
        parts = re.findall(r"[^\W\d_]++(?![0_])", divisor)  # c0 and c_0 are scales, not coulombs
        must_ask = any(is_metric(part) for part in parts)
        return Found(top, doubt=divisor, must_ask=must_ask)
    return (words[1] or Found(name))._replace(name=name)


def unit_in_title(title: str, kind: str) -> str | None:
    """Unless a number stands before it, which makes it part of a description."""
    text = title[:_LONGEST]
    for run, forms in _runs(text):
        before = text[: run[0].start()]
        is_announced = re.search(r"(?i)unit|(?:\bin|/|\(|\[) *$", before)
        if is_announced and not re.search(r"\d *$", before) and is_unit_of(forms[0], kind):
            return forms[0]
    return None
