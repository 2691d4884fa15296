import numpy as np
import pytest

from jbhc import InputError
from jbhc.io import read_spectrum, read_wedges

CLEAN = "energy_kev,weight\n40.5,1.5\n80,0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "\t").upper().encode(),
        CLEAN.replace(",", "   ").encode(),
        'Röhre 3;;\r\n\r\n"Weight";"Energy (keV)";Note\r\n1,5;40,5;µ\r\n;;\r\n0,5;80;\r\n'.encode("cp1252"),
        b"energy_ev,weight\n40500,3\n# a comment\n8e4,1\n",
    ],
)
def test_spreadsheet_dialects_read_the_same(content, tmp_path):
    (tmp_path / "s.csv").write_bytes(content)
    spectrum = read_spectrum(tmp_path / "s.csv")
    np.testing.assert_allclose([spectrum.kev, spectrum.weights], [[40.5, 80], [0.75, 0.25]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("40,1\n80,2\n", "heading"),
        ("energy_kev,weight\n", "not all zero"),
        ("energy_kev,weight\n40,lots\n", "Line 2: 'lots'"),
        ("energy_kev,weight\n40,5,1,5\n", "decimal comma"),
        ('energy_kev,weight\n40.5,"1,234"\n', "ambiguous"),
        ("energy_kev,weight\n40000,1\n", "keV"),
        ("energy_kev,weight\n#DIV/0!,1\n40,1\n", "Line 2: '#DIV/0!'"),
        ("energy_kev,weight\n40,-1\n", "negative"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(text, cause, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=rf"s\.csv.*{cause}"):
        read_spectrum(tmp_path / "s.csv")


def test_a_wedges_material_may_be_spelt_loosely_and_a_total_row_is_refused(tmp_path):
    text = "Material;Thickness (cm);Attenuation\nSteel;0,2;1,3\nsteel.;0,4;2,1\n"
    (tmp_path / "w.csv").write_text(text)
    (wedge,) = read_wedges(tmp_path / "w.csv")
    np.testing.assert_allclose([wedge.thickness_mm, wedge.attenuation], [[2, 4], [1.3, 2.1]])
    (tmp_path / "w.csv").write_text(text + "Total;0,6;3,4\n")
    with pytest.raises(InputError, match="`total` row"):
        read_wedges(tmp_path / "w.csv")
