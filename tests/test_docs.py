"""The manual's examples run and print what it shows, and its reference covers the whole interface."""

import ast
import graphlib
import inspect
import re
import shlex
import textwrap
from pathlib import Path

import pytest
import yaml

import sropinf_torch as sr
from sropinf_torch.__main__ import main
from sropinf_torch.experiment.config.schema import Config
from sropinf_torch.experiment.config.settings import presets
from sropinf_torch.io.formats import detect
from sropinf_torch.schemas import section_of

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))}
BLOCK = re.compile(r'^```(sh|python|text title="Output")\n(.*?)^```', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
ERROR_SLACK = 0.1  # The solver's share of a model's error differs between processors.


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def is_like(shown, printed):
    """Whether a printed line has the words and numbers that a page shows, where "..." stands for anything."""
    parts = NUMBER.split(" ".join(shown.split()))
    pattern = NUMBER.pattern.join(re.escape(words).replace(re.escape("..."), ".*") for words in parts[::2])
    found = re.fullmatch(pattern, " ".join(printed.split()))
    return bool(found) and all(map(is_near, parts[1::2], found.groups(), parts[2::2]))


def is_near(shown, printed, words_after):
    """Whole numbers are equal, and others agree to their last digit. An error in percent also has `ERROR_SLACK`."""
    digits = len(shown.partition(".")[2])
    slack = ERROR_SLACK if digits and words_after.startswith("%") else 0
    return float(printed) == pytest.approx(float(shown), rel=slack, abs=1.01 * 10.0**-digits if digits else 0)


def test_a_wrong_word_or_number_is_noticed():
    assert is_like("rank 4,  error 1.20% ...", "rank 4, error 1.27% and 7 more")
    wrong = ("rank 5, error 1.20%", "rank 4, error 1.5%", "rank 4, speed 1.20%", "rank 4, error 1.20% and more", "")
    assert not any(is_like("rank 4, error 1.20%", line) for line in wrong)
    assert not is_like("speed 1.20", "speed 1.22")


def run_line(words):
    if words[0] == "sropinf":
        assert main(words[1:]) == 0, words
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    else:
        assert words[0] in ("pip", "source", "tensorboard"), words


def run_page(page, capsys):
    """Run a page's blocks in order. Each line of an output must be among those that the block before it printed."""
    names, printed = {}, ""
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_line(shlex.split(line, comments=True))
        else:
            lines = iter(printed.splitlines())
            for shown in filter(str.strip, code.splitlines()):
                assert any(is_like(shown, line) for line in lines), f"{shown}\nis not in\n{printed}"
        printed = capsys.readouterr().out
    return names


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))])
def test_the_examples_run_and_print_what_is_shown(page, elsewhere, capsys):
    run_page(page, capsys)


def test_the_contributors_reader_works_once_it_is_entered(elsewhere, capsys, monkeypatch):
    names = run_page("CONTRIBUTING.md", capsys)
    np = names["np"]
    u = np.cos(np.arange(16) * np.pi / 8 - np.arange(5)[:, None])
    Path("run.raw").write_bytes(b"RAW1" + np.array(u.shape, "<i4").tobytes() + u.tobytes())
    monkeypatch.setitem(detect._READERS, b"RAW1", ("raw", names["read_raw"]))
    assert (sr.load_snapshots("run.raw", length=1, dt=1).u[0].numpy() == u).all()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            headings += Config.model_fields if target.name == "config.md" else ()  # The site generates these.
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (file, anchor)


def reference():
    """Each name in the reference, with the members that are listed for it."""
    entries = re.findall(r"^::: sropinf_torch\.(\w+)(?:\n +options: (.*))?", text("api.md"), re.MULTILINE)
    return {name: yaml.safe_load(options or "{}").get("members", []) for name, options in entries}


def documented():
    for name, members in reference().items():
        yield name, inspect.getdoc(getattr(sr, name))
        yield from ((f"{name}.{member}", inspect.getdoc(getattr(getattr(sr, name), member))) for member in members)


def example(docstring):
    return textwrap.dedent(docstring.partition("\nExample:\n")[2])


def keys(section):
    for name, field in section.model_fields.items():
        yield name, field
        if inner := section_of(field.annotation):
            yield from keys(inner)


def test_every_public_name_key_preset_and_page_is_described():
    assert sorted(reference()) == sorted(sr.__all__)
    assert [name for name, doc in documented() if not doc or not ("." in name or example(doc))] == []
    assert [name for name, field in keys(Config) if not field.description] == []
    assert [name for name in presets() if f"`{name}`" not in text("config.md")] == []
    assert [page for page in PAGES if page != "README.md" and f"{page})" not in text("README.md")] == []
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == sr.__version__


@pytest.mark.slow
def test_the_docstrings_examples_run(elsewhere, capsys, quietly):
    names = run_page("api.md", capsys)
    examples = {name: example(doc) for name, doc in documented() if example(doc)}
    for name, code in examples.items():
        exec(compile(code, name, "exec"), dict(names))
    assert len(examples) > len(sr.__all__)


def imports():
    """Each module of the package, and those of the package that it imports, anywhere in its text."""
    package = ROOT / "sropinf_torch"
    modules = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}
    found = {}
    for name, path in modules.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if getattr(n, "level", 0)]
        homes = [(".".join([*name.split(".")[: -n.level], *filter(None, [n.module])]), n.names) for n in nodes]
        named = {target for home, names in homes for target in (home, *(f"{home}.{n.name}".strip(".") for n in names))}
        found[name] = named & set(modules)
    # The exceptions: space/ calls the readers when it is handed an xarray object.
    for module, reader in (("space.snapshots", "io.load"), ("space.fields", "io.arrays")):
        found[module].remove(reader)
    return found


def test_imports_point_up_the_architectures_table():
    layers = re.findall(r"^\| `([\w/]+)/` \|", text("architecture.md"), re.MULTILINE)
    layers = [layer.replace("/", ".") for layer in layers]

    def row(module):
        """That of the innermost folder that the table lists."""
        return max(
            ((len(layer), i) for i, layer in enumerate(layers) if f"{module}.".startswith(f"{layer}.")), default=None
        )

    assert {path.parent.name for path in ROOT.glob("sropinf_torch/*/__init__.py")} <= set(layers)
    for module, targets in imports().items():
        others = [t for t in targets if row(t) and not module.startswith(f"{layers[row(t)[1]]}.")]
        assert not row(module) or [t for t in others if row(t)[1] > row(module)[1]] == [], module


def test_no_files_import_each_other_even_in_a_long_circle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("rom.storage") < order.index("rom.model") < order.index("loading")
