"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import ast
import graphlib
import importlib
import re
import shlex
from pathlib import Path

import pytest

import sropinf_torch as sr
from sropinf_torch.__main__ import main
from sropinf_torch.experiment.config.schema import Config
from sropinf_torch.experiment.config.settings import presets
from sropinf_torch.schemas import section_of

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def run_line(words):
    if words[:2] == ["python", "-m"] and words[2].startswith("sropinf_torch."):
        assert importlib.import_module(words[2]).main(words[3:]) == 0, words
    elif words[0] == "sropinf":
        assert main(words[1:]) == 0, words
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[0] == "python":  # a script, which a test of its own runs
        assert (ROOT / words[1]).is_file()
    else:
        assert words[0] in ("pip", "source", "tensorboard"), words


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))])
def test_the_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    names = {}
    for language, code in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(code, page, "exec"), names)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            run_line(shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], (file, anchor)


def keys(section):
    for name, field in section.model_fields.items():
        yield name
        if inner := section_of(field.annotation):
            yield from keys(inner)


def test_every_public_name_key_preset_and_page_is_listed():
    reference = text("config.md") + text("data.md") + text("refinement.md")
    assert [name for name in (*keys(Config), *presets()) if f"`{name}`" not in reference] == []
    assert [name for name in sr.__all__ if f"`{name}" not in text("api.md")] == []
    assert [page for page in PAGES if page != "README.md" and f"docs/{page}" not in text("README.md")] == []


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
        assert not row(module) or [t for t in targets if row(t) and row(t)[1] > row(module)[1]] == [], module


def test_no_files_import_each_other_even_in_a_long_circle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("rom.storage") < order.index("rom.model") < order.index("loading")
