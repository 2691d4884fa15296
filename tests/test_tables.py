import numpy as np
import pytest

from jbhc import InputError
from jbhc.io import read_spectrum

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
        ("energy_kev,weight\n40,-1\n", "negative"),
    ],
)
def test_bad_tables_name_the_file_and_the_cause(text, cause, tmp_path):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(InputError, match=rf"s\.csv.*{cause}"):
        read_spectrum(tmp_path / "s.csv")
