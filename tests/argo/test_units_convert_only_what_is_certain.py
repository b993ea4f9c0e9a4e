import pytest

from argomle.argo.units import UnitsError, convert


@pytest.mark.parametrize(
    ("value", "old", "new", "expected"),
    [
        (285.15, "kelvin", "degree celcius (ITS-90)", 12),
        (50, "°F", "DEG C", 10),
        (10.0024, "IPTS-68", "ITS-90", 10),
        (35, "PSS-78", "1e-3", 35),
        (3, "GJ/m^2", "J m-2", 3e9),
        (3, "10^9 J m**-2", "joules per meter2", 3e9),
        (2, "mmol m-3", "micromole/l", 2),
        (2, "UMOL/KG", "mmol kg⁻¹", 0.002),
        (1, "mg/m3", "ug/L", 1),
        (12, "cm", "Metres", 0.12),
        (1, "fathoms", "feet", 6),
        (1e4, "pa", "decibar", 1),
        (1, "MPa", "DBAR", 100),
        (1000, "mbar", "hPa", 1000),
        (7, "NTU", "ntu", 7),
    ],
)
def test_certain_conversions(value, old, new, expected):
    assert convert(value, old, new) == pytest.approx(expected, rel=1e-12)


def test_a_difference_is_not_shifted():
    assert convert(9.0, "degF", "K", difference=True) == pytest.approx(5)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("umol/l", "umol/kg"),
        ("ml/l", "g/kg"),
        ("g/kg", "psu"),
        ("m", "dbar"),
        ("counts", "degC"),
        ("", "K"),
        ("ms", "m"),
    ],
)
def test_uncertain_conversions_are_refused(old, new):
    with pytest.raises(UnitsError):
        convert(1.0, old, new)
