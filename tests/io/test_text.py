import numpy as np
import pytest

from sropinf_torch.io.load import load_snapshots


def join(rows, form="%.10e"):
    return "".join(",".join(c if isinstance(c, str) else form % c for c in row) + "\n" for row in rows)


def matrix(wave, corner="t"):
    return join([[corner, *wave.x], *np.column_stack([wave.t, wave.u])])


def long(wave):
    t, x = np.meshgrid(wave.t, wave.x, indexing="ij")
    return join([["t", "x", "u"], *zip(t.flat, x.flat, wave.u.flat, strict=True)])


@pytest.fixture
def csv(tmp_path):
    def save(text):
        (tmp_path / "run.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "run.csv"

    return save


STYLES = {
    "plain": lambda text: text,
    "title": lambda text: "Run 12, of 3 March\n\n# nu = 0.1\n" + text,
    "footer": lambda text: text + "End of data\n",
    "commented header": lambda text: "# " + text,
    "byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "bare utf-16": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("H\xf6he\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": lambda text: text.replace(",", "  ").replace(".", ","),
    "quoted": lambda text: '"' + text.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "margins": lambda text: "," + text.replace("\n", ",\n,"),
    "fortran": lambda text: text.replace(",", "   ").replace("e", "D"),
    "units": lambda text: text.replace("t", "Time (s)", 1),
}


@pytest.mark.parametrize("layout", [matrix, long])
@pytest.mark.parametrize("style", STYLES)
def test_ordinary_text_gives_the_clean_result(layout, style, csv, wave):
    wave.check(load_snapshots(csv(STYLES[style](layout(wave)))), 1e-9)


@pytest.mark.parametrize("corner", ["t\\x", "", "0"])
def test_a_matrix_is_read_either_way_round(corner, csv, wave):
    wave.check(load_snapshots(csv(matrix(wave, corner))), 1e-9)
    transposed = join([[corner[::-1], *wave.t], *np.column_stack([wave.x, wave.u.T])])
    wave.check(load_snapshots(csv(transposed)), 1e-9)


def test_an_unnamed_corner_needs_axes_when_both_directions_are_periodic(csv, wave, refusal):
    t = np.arange(16) * (2 * np.pi / 16)
    path = csv(join([["", *wave.x], *np.column_stack([t, np.sin(wave.x - t[:, None])])]))
    assert "--axes" in refusal(path)
    assert load_snapshots(path, axes="t,x").u.shape == (1, 16, 32)


def test_headers_may_label_or_only_number_the_points(csv, wave, refusal):
    body = join(np.column_stack([wave.t, wave.u]))
    wave.check(load_snapshots(csv(join([["t", *(f"u(x={x:.5f})" for x in wave.x)]]) + body)), 1e-9)
    path = csv(join([["t", *(f"u{i}" for i in range(32))]]) + body)
    assert "--length" in refusal(path)
    wave.check(load_snapshots(path, length="2pi"), 1e-9)


def test_a_bare_matrix_needs_options_and_a_column_of_times_is_not_data(csv, wave, refusal):
    assert "no coordinates" in refusal(csv(join(wave.u)))
    wave.check(load_snapshots(csv(join(wave.u)), axes="t,x", dt=0.1), 1e-9)
    path = csv(join(np.column_stack([wave.t, wave.u])))
    wave.check(load_snapshots(path, axes="t,x"), 1e-9)
    assert load_snapshots(path, axes="t,x", border="none").grid.shape == (33,)


def test_a_long_table_without_a_header_needs_axes(csv, wave, refusal):
    path = csv(long(wave).split("\n", 1)[1])
    assert "--axes" in refusal(path)
    wave.check(load_snapshots(path, axes="t,x"), 1e-9)


def test_a_long_table_holds_trajectories_fields_and_parameters_in_any_order(csv, wave):
    rows = [
        [run, x, t, wave.u[i, j], f"{wave.u[i, j]}+2i", nu, "fine"]
        for run, nu, count in (("b", 0.1, 12), ("a", 0.2, 5))
        for j, x in enumerate(wave.x)
        for i, t in reversed(list(enumerate(wave.t[:count])))
    ]
    path = csv(join([["run", "x", "t", "u", "v", "nu", "remark"], *rows]))
    data = load_snapshots(path, field="u,v", parameters="nu")
    assert (data.counts, data.parameters.tolist()) == ((12, 5), [[0.1], [0.2]])
    np.testing.assert_allclose(data.u[0, :, 1], wave.u + 2j)


@pytest.mark.parametrize(
    ("layout", "damage", "message"),
    [
        (matrix, lambda line: line.rsplit(",", 1)[0], "line 4 has 32 cells"),
        (matrix, lambda line: line + "oops", "line 4, cell 33"),
        (long, lambda line: line.rsplit(",", 1)[0] + ",", "line 4, cell 3 is empty"),
        (long, lambda line: line + "\n" + line, "lines 4 and 5 both have t = 0, x = 0.39"),
        (long, lambda line: "", "no line has t = 0, x = 0.39"),
    ],
)
def test_a_damaged_line_is_named(layout, damage, message, csv, wave, refusal):
    lines = layout(wave).split("\n")
    lines[3] = damage(lines[3])
    assert message in refusal(csv("\n".join(lines)))


def test_a_comma_that_may_mark_thousands_needs_decimal(csv, refusal):
    path = csv("1,500\t2,250\t1,125\n2,500\t1,250\t3,125\n")
    assert "--decimal" in refusal(path, axes="t,x")
    assert load_snapshots(path, axes="t,x", decimal="comma").u[0, 0, 0] == 1.5
    assert load_snapshots(path, axes="t,x", decimal="point").u[0, 0, 0] == 1500


def test_a_spreadsheet_error_is_no_comment(csv, wave, refusal):
    text = matrix(wave).replace("\n1.0000000000e-01,", "\n#DIV/0!,")
    assert "line 3, cell 1 is '#DIV/0!'" in refusal(csv(text))


def test_a_point_among_decimal_commas_needs_decimal_only_if_it_may_mark_thousands(csv, refusal):
    assert load_snapshots(csv("1,5;0.25;1,25\n2,5;1,25;3,25\n"), axes="t,x").u[0, 0, 1] == 0.25
    path = csv("1,5;2.250;1,25\n2,5;1,25;3,25\n")
    assert "if the point marks thousands" in refusal(path, axes="t,x")
    assert load_snapshots(path, axes="t,x", decimal="comma").u[0, 0, 1] == 2250


def test_full_width_digits_are_numbers(tmp_path, wave):
    wide = {code: code + 0xFEE0 for code in b"0123456789.-"}
    (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)).translate(wide) for row in wave.u), "utf-8")
    wave.check(load_snapshots(tmp_path / "a.csv", axes="t,x", dt=0.1))
