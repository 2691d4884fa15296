"""Materials as laboratories name them."""

import numpy as np
import pytest

from jbhc import InputError
from jbhc.physics import material
from jbhc.physics.materials import named_materials
from jbhc.physics.substances import SUBSTANCES


@pytest.mark.parametrize(
    ("name", "shares"),
    [
        ("PP:0.9", {"C": 0.856, "H": 0.144}),
        ("PC", {"C": 0.756, "H": 0.055, "O": 0.189}),
        ("AlSi10Mg", {"Al": 0.8965, "Si": 0.1, "Mg": 0.0035}),
        ("ti-6al-4v", {"Ti": 0.9, "Al": 0.06, "V": 0.04}),
        ("Cu=70+Zn=30:8.5", {"Cu": 0.7, "Zn": 0.3}),
        ("PP=0.5+Al=0.5:1.4", {"C": 0.428, "H": 0.072, "Al": 0.5}),
        ("(PC):2", {"P": 0.721, "C": 0.279}),
    ],
)
def test_a_name_has_the_composition_that_a_lab_means(name, shares):
    assert dict(material(name).mass_fractions) == pytest.approx(shares, abs=1e-3)


def test_every_listed_substance_is_whole():
    for name in SUBSTANCES:
        substance = material(name, 1.0)
        assert sum(dict(substance.mass_fractions).values()) == pytest.approx(1) and substance.attenuation(60.0) > 0


@pytest.mark.parametrize(
    ("name", "per_gram"), [("bone", 0.3148), ("muscle", 0.2048), ("PTFE", 0.1880), ("PVC", 0.3324)]
)
def test_attenuation_is_that_of_nists_tables_at_60_kev(name, per_gram):
    np.testing.assert_allclose(10 * material(name, 1.0).attenuation(60.0), per_gram, rtol=0.02)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("PU:1.2", "plastic"),
        ("AlCu4:2.8", "ambiguous"),
        ("Cu70Zn30:8.5", "ambiguous"),
        ("Cu=70+Zn=20:8.5", "add up"),
        ("Al:2,7,Fe", "decimal comma"),
        ("plastic", "family"),
    ],
)
def test_an_ambiguous_name_is_refused(names, cause):
    with pytest.raises(InputError, match=cause):
        named_materials(names)
