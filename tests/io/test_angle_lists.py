import numpy as np
import pytest

from jbhc import InputError
from jbhc.io._files.columns import read_angles

WHOLE = np.arange(0, 360, 10)
UNEVEN = (WHOLE + np.random.default_rng(0).uniform(0, 1, 36)).round(3)


def listed(heading, row, angles):
    rows = (row.format(i=i, n=i + 1, a=a, t=i * 0.7, r=np.radians(a)) for i, a in enumerate(angles))
    return heading + "\n".join(rows) + "\n"


@pytest.mark.parametrize("angles", [WHOLE, UNEVEN, -WHOLE], ids=["whole", "uneven", "falling"])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("", "{a}"),
        ("", "{a},,"),
        ("", "{n},{a}"),
        ("", "{i} {a} {t:.1f}"),
        ("", "{t:.1f}\t{a}"),
        ("", "p_{n:04}.tif, {a}"),
        ("index,angle\n", "{n},{a}"),
        (",0\n", "{i},{a}"),
        ("Scan 12 of 3 May, Colorado\n\nAngle (deg)\n", "{a}"),
        ("# time (s)  angle (deg)\n", "{i} {a}"),
        ("Time,Theta,Temperature,\n", "2024-05-03 10:00:{i:02},{a},21.5,"),
        ("angle,time\n", "{a},{i}"),
        ("index;angle [rad]\n", "{i};{r}"),
        ("Proj\tAngle(deg)\n", "{n}:\t{a:08.3f}"),
        ("Projs\tFrames\tExposure(ms)\n36\t1\t500\nProj\tAngle(deg)\tTime(s)\n", "{n}\t{a}\t{t:.2f}"),
    ],
)
def test_any_layout_gives_the_bare_list(tmp_path, heading, row, angles):
    (tmp_path / "a.csv").write_text(listed(heading, row, angles))
    np.testing.assert_allclose(read_angles(tmp_path / "a.csv"), angles, atol=1e-9)


@pytest.mark.parametrize("angles", [np.arange(180.0), np.arange(360) / 2, UNEVEN, np.arange(90) * 137.508 % 360])
@pytest.mark.parametrize(
    ("heading", "row"),
    [("", "{a:.3f}"), ("Angle, degrees\n", "{a:.3f}"), ("Steel, again\n", "{a:.3f}"), ("", "{n};{a:.3f}")],
)
def test_a_decimal_comma_does_not_part_columns(tmp_path, heading, row, angles):
    (tmp_path / "a.csv").write_text(listed(heading, row, angles).replace(".", ","))
    np.testing.assert_allclose(read_angles(tmp_path / "a.csv"), angles, atol=1e-9)


def test_all_the_angles_may_be_on_one_line(tmp_path):
    (tmp_path / "a.csv").write_text(",".join(map(str, UNEVEN)))
    np.testing.assert_array_equal(read_angles(tmp_path / "a.csv"), UNEVEN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,100\n2,200\n3,300\n", "one number or two"),
        ("1 0 0\n2 90 100\n3 180 200\n", "which column"),
        ("In radians\nn;value\n1;0\n2;1\n3;2\n", "radians"),
        ("nan\n1\n2\n3\n", "Line 1"),
        ("0\nlost\n2\n3\n4\n", "Line 2"),
        ("0\n1\n2\n#N/A\n4\n", "Line 4"),
        ("1;0\n2;5\n3;10\n4\n", "Line 4"),
        ("index,angle\n1,about 0\n2,5\n3,10\n4,15\n", "Line 2"),
        ("index,angle\n1,\n2,5\n3,10\n4,15\n", "Line 2"),
        ("index,angle\n1,\n2,\n3,\n", "no angles"),
        ("index,angle\n1,0\n2,5\n3,10\nTotal,15\n", "Line 5"),
        ("angle\n", "no rows"),
        ("0\n" * 500_000, "limit"),
    ],
    ids=lambda value: value[:14],
)
def test_a_doubtful_list_is_refused_by_name(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=rf"a\.csv.*{cause}"):
        read_angles(tmp_path / "a.csv")
