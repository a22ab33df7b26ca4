"""Lines and sources by name, and the option type that takes either names or energies."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Annotated

from pydantic import BeforeValidator

from chainrun.core.model.errors import did_you_mean
from chainrun.core.model.options import ENERGY

Lorentzians = tuple[tuple[float, float, float], ...]
"""The centre in keV, the FWHM in keV and the relative area of each."""

TH_232_KEV = (238.63, 338.32, 510.77, 583.19, 727.33, 794.95, 860.56, 911.2, 968.97, 1588.2, 2103.51, 2614.51)
"""The strong gamma rays of the chain, and the single-escape peak of the highest."""
SOURCES: dict[str, tuple[float | str, ...]] = {
    "Th-232": TH_232_KEV,
    "Fe-55": ("Mn Ka", "Mn Kb"),
    "Co-57": (122.06065, 136.47356),
    "Am-241": (26.3446, 59.5409),
    "Na-22": (510.999, 1274.537),
}

# The peak of each line, and the centre, FWHM and height of its Lorentzians, in eV. They are from Hölzer et
# al., Phys. Rev. A 56, 4554 (1997), with NIST's amendments to K-alpha, as the package mass tabulates them.
_MEASURED_EV = {
    "Mn Ka": (
        5898.802,
        (5898.853, 5897.867, 5894.829, 5896.532, 5899.417, 5902.712, 5887.743, 5886.495),
        (1.715, 2.043, 4.499, 2.663, 0.969, 1.553, 2.361, 4.216),
        (790, 264, 68, 96, 71, 10, 372, 100),
    ),
    "Mn Kb": (
        6490.18,
        (6490.89, 6486.31, 6477.73, 6490.06, 6488.83),
        (1.83, 9.40, 13.22, 1.81, 2.81),
        (608, 109, 77, 397, 176),
    ),
}
# The shells between which each fluorescence line is emitted, with its strongest transition first.
_TRANSITIONS = {
    "Ka": (("K", "L3"), ("K", "L2")),
    "Kb": (("K", "M3"), ("K", "M2")),
    "La": (("L3", "M5"), ("L3", "M4")),
    "Lb": (("L2", "M4"),),
}
_FLUORESCENCE = re.compile(r"([a-z]{1,2})[ _-]?([kl])[ _-]?(a|b|alpha|beta|\u03b1|\u03b2)", re.IGNORECASE)


@dataclass(frozen=True)
class Line:
    """A spectral line. Without `shape` it has no width of its own."""

    kev: float
    name: str = ""
    shape: Lorentzians = ()

    def __str__(self) -> str:
        return self.name or f"{self.kev:g} keV"


def _energy_or_name(value: object) -> float | str:
    """Return an energy in keV, or the usual spelling of a name."""
    if not (isinstance(value, str) and value.strip()[:1].isalpha()):
        if (kev := ENERGY.parse(value)) <= 0:
            raise ValueError("the energy of a line must be over 0")
        return kev
    bare = re.sub(r"[ _-]", "", value).lower()
    if source := next((name for name in SOURCES if name.replace("-", "").lower() == bare), None):
        return source
    if match := _FLUORESCENCE.fullmatch(value.strip()):
        series = match[2].upper() + ("a" if match[3][0] in "aA\u03b1" else "b")
        return _fluorescence(f"{match[1].capitalize()} {series}").name
    raise ValueError(
        f"'{value}' is no source, and no fluorescence line such as 'Cu Ka'. {did_you_mean(value, SOURCES)} "
        "Any line can be given by its energy, such as '661.657 keV'"
    )


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int | float) else value


LineName = Annotated[float | str, BeforeValidator(_energy_or_name)]
LineList = Annotated[tuple[LineName, ...], BeforeValidator(_listed)]


def lines_named(entries: Iterable[float | str]) -> list[Line]:
    """Return the different lines that these energies, lines and sources stand for, in order of energy."""
    names = {each for entry in entries for each in SOURCES.get(str(entry), (entry,))}
    lines = [_fluorescence(name) if isinstance(name, str) else Line(name) for name in names]
    return sorted(lines, key=lambda line: line.kev)


@cache
def _fluorescence(name: str) -> Line:
    if name in _MEASURED_EV:
        peak, *columns = _MEASURED_EV[name]
        rows = zip(*columns, strict=True)
        return Line(
            peak / 1e3, name, tuple((ev / 1e3, fwhm / 1e3, fwhm * height) for ev, fwhm, height in rows)
        )
    import xraylib

    element, series = name.split()
    shape = []
    try:
        number = xraylib.SymbolToAtomicNumber(element)
        for shells in _TRANSITIONS[series]:
            line = getattr(xraylib, f"{''.join(shells)}_LINE")
            shape.append(
                (
                    xraylib.LineEnergy(number, line),
                    _natural_width(number, shells),
                    xraylib.RadRate(number, line),
                )
            )
    except ValueError:
        if not shape:
            raise ValueError(f"xraylib has no line '{name}'. Give its energy instead") from None
    return Line(shape[0][0], name, tuple(shape))


def _natural_width(number: int, shells: Iterable[str]) -> float:
    """Return the sum of the levels' widths in keV. Light elements have none for their outer shells."""
    import xraylib

    width = 0.0
    for shell in shells:
        with suppress(ValueError):
            width += xraylib.AtomicLevelWidth(number, getattr(xraylib, f"{shell}_SHELL"))
    return width
