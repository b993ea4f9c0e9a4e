"""Quality flags on any archive's scale, brought to Argo's, on which the policies are written."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from argomle.argo.profiles import BLANK, NO_FLAG
from argomle.argo.readers import cells
from argomle.argo.readers.archives import ARGO, Archive
from argomle.argo.readers.reading import Reading, Unsettled
from argomle.argo.readers.spelling import plain_key
from argomle.config.inputs import FLAG_SCALES

GOOD, UNCHECKED, BAD = "12", " 0", "34"  # on Argo's scale


@dataclass(frozen=True)
class Scale:
    name: str
    to_argo: Mapping[str, str]

    def __str__(self) -> str:
        good = next(flag for flag, argo in self.to_argo.items() if argo == "1")
        return f"{self.name} scale, where {good} is good"


def _scale(name: str, argo: str, **letters: str) -> Scale:
    """`argo` holds Argo's flag for 0, 1, 2 and so on, and a dot where the scale has no such flag."""
    return Scale(name, {str(flag): same for flag, same in enumerate(argo) if same != "."} | letters)


_SEADATANET = _scale("SeaDataNet", "0123453389", A="3", B="2", Q="3")
SCALES = {
    "argo": _scale("Argo", "0123456789"),
    "oceansites": _scale("OceanSITES", "0123456289"),  # 7 is a nominal value, such as a mooring's depth
    "woce": _scale("WOCE", "0013492239"),
    "wod": _scale("WOD", "1444444444"),
    "odv": _scale("ODV", "10..3...4"),
    "qartod": _scale("QARTOD", ".1034....9"),
    "en4": _scale("EN4", "01..4"),
    "seadatanet": Scale(
        "SeaDataNet", {**_SEADATANET.to_argo, **{str(ord(f)): a for f, a in _SEADATANET.to_argo.items()}}
    ),
}
_BY_NAME = {
    "woce": r"flagw$|woce",
    "wod": r"wod(profile)?flag|^q[vf]wod",
    "odv": r"^q[vf]odv",
    "seadatanet": r"seadatanet",
    "qartod": r"qartod|qcagg$",
    "argo": r"argoqc$|^q[vf](argo|gtspp)",
    "oceansites": r"^q[vf]oceansites",
}
# What the words of `flag_meanings` come to, the first that matches.
_MEANINGS = {
    "9": r"missing|not_(sampled|reported|drawn|received)|unreported|no_data",
    "0": r"no_(qc|quality|flag)|not_(evaluated|checked|calibrated|assessed)|un(checked|known|assigned)|^none$",
    "3": r"(probably|potentially)_bad|questionable|suspect|correct[ai]ble|doubtful|uncertain",
    "4": r"bad|fail|reject|(not_|un|in)(good|accept|valid)",
    "2": r"probably_good|nominal|replicate|despiked",
    "1": r"good|best|excellent|pass|accept|^ok$|^valid|no_problem",
}
_FLAG_WORDS = r"qualitycontrol|quality|flags?|flg|qc|qf|qv|qa"


def meaning_of(word: str) -> str | None:
    """Argo's flag for a word of `flag_meanings`."""
    word = re.sub(r"[\s-]+", "_", word.lower())
    return next((argo for argo, pattern in _MEANINGS.items() if re.search(pattern, word)), None)


def described_scale(attrs: Mapping[str, Any]) -> Scale | None:
    """From CF's `flag_values` and `flag_meanings`: a known scale if they agree with one, else the file's own."""
    values, words = attrs.get("flag_values", ()), str(attrs.get("flag_meanings", "")).replace(",", " ").split()
    flags = re.findall(r"\d+|\b[A-Z]\b", values) if isinstance(values, str) else list(map(cells.text, np.ravel(values)))
    stated = {flag: meaning_of(word) for flag, word in zip(flags, words, strict=False)}
    if len(flags) != len(words) or "1" not in stated.values():
        return None
    telling = sum(argo is not None for argo in stated.values()) > 3  # enough to trust a scale for the other words
    for scale in SCALES.values():
        known = {flag: scale.to_argo.get(flag, "?") for flag in stated}
        if all(known[flag] == argo if argo else telling or known[flag] not in GOOD for flag, argo in stated.items()):
            return scale
    return Scale("file's own", {flag: argo or "4" for flag, argo in stated.items()})


def _scale_name(heading: str) -> str | None:
    return next((name for name, pattern in _BY_NAME.items() if re.search(pattern, plain_key(heading))), None)


def scale_named_in(heading: str) -> Scale | None:
    return SCALES.get(_scale_name(heading) or "")


def flag_subject(column: str) -> str | None:
    """What a column with a name like `T_flag` is about ("" if it does not say), or None if it is not like that."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", column).lower()
    if not re.search(rf"\b({_FLAG_WORDS})\b|(flag|qc)\d*\b|\w (q|qual|status) *$", spaced):
        return None
    return re.sub(
        rf"{_FLAG_WORDS}|woce|wod|odv|argo|orig|data|code|value|indicator|(\d+|q|qual|status)$", "", plain_key(column)
    )


class FlagColumn:
    """One column of flags. Its scale is settled, and checked, on the first rows in which it judges something."""

    def __init__(self, column: str, attrs: Mapping[str, Any], archive: Archive, reading: Reading, main: bool) -> None:
        """One that is not `main` can only overrule another, so it is neither checked nor mentioned."""
        self.column, self.reading, self.strict = column, reading, archive is ARGO
        heading = plain_key(attrs.get("heading", column))
        named = _scale_name(heading)
        stated = described_scale(attrs) or SCALES.get(named or archive.scale or reading.settings.flag_scale or "")
        if not stated and heading.startswith(("qv", "qf")) and heading[2:] and attrs.get("heading"):
            raise Unsettled(f"the flags {attrs['heading']!r} are on a scale that is not known. {self._mend()}")
        self.assumed, self.scale = not stated, stated or SCALES["odv" if attrs.get("heading") else "argo"]
        self.strict |= named == "argo" or (reading.settings.flag_scale == "argo" and not named and not archive.scale)
        self.unchecked_pass: bool | None = False if self.strict or not main else None

    def _mend(self) -> str:
        return (
            f"Set input.flag_scale to the one that they follow ({', '.join(FLAG_SCALES)}), "
            "or ignore them with input.columns, as {temp_qc: null}"
        )

    def _translate(self, cell: str) -> str:
        flag = re.sub(r"^0+(?=\d)", "", cells.whole_number(cell)).upper()
        return self.scale.to_argo.get(flag) or (" " if not flag else meaning_of(cell) or "?")

    def read(self, column: Any, judged: np.ndarray) -> np.ndarray:
        """Argo's flags as ASCII codes. `judged` marks the rows that have a value."""
        texts, index = cells.distinct(column)
        argo = [self._translate(cell) for cell in texts]
        if self.unchecked_pass is None and judged.any():
            counts, seen = np.bincount(index[judged], minlength=len(texts)), Counter[str]()
            for flag, count in zip(argo, counts.tolist(), strict=True):
                seen[flag] += count
            self._check(seen, [texts[place] for place in np.argsort(-counts) if counts[place]])
            self.unchecked_pass = not any(seen[flag] for flag in GOOD)
            if self.unchecked_pass and any(seen[flag] for flag in UNCHECKED):
                self.reading.notes[f"{self.column!r} marks nothing as good, so what was not checked is kept"] = ""
            self.reading.notes[f"flags are read on the {self.scale}"] = ""
        codes = [NO_FLAG if self.unchecked_pass and flag in UNCHECKED else ord(flag) for flag in argo]
        return np.array(codes or [BLANK], np.uint8)[index]

    def _check(self, seen: Counter[str], commonest: list[str]) -> None:
        doubtful = seen["?"] > seen.total() * (0.05 if self.assumed else 0.5)
        if self.assumed and self.scale.name == "Argo":
            # Mostly 0 is WOD's or ODV's good. Mostly 2 is WOCE's, which matters where the two scales part.
            parts = seen["1"] or seen["6"] or seen["7"] or 2 not in self.reading.request.policy.sample_flags
            doubtful |= seen["0"] >= max(1, seen["1"] + seen["2"]) or (bool(parts) and seen["2"] > 3 * seen["1"])
        if doubtful:
            shown = ", ".join(repr(cell[:20]) for cell in commonest[:5])
            raise Unsettled(
                f"the flags in {self.column!r} ({shown}, the commonest first) do not look like the {self.scale}. "
                + self._mend()
            )


def overruled(flags: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A second column, such as a whole profile's flag, can only condemn."""
    return np.where(np.isin(others, list(BAD.encode())), others, flags)
