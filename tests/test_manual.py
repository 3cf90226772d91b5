"""What can be checked of the manual without running it. `make docs` runs it."""

import importlib
import re
import shlex

import pytest

from statespace.cli.parser import build_parser
from tests.manual import NEEDS, NOTEBOOKS, PAGES, PUBLIC, ROOT, blocks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_code_compiles_and_links_lead_somewhere(page):
    for block in blocks(page):
        assert set(block.needs) <= set(NEEDS)
        if block.language == "python":
            compile(block.code, page.name, "exec")
        if block.language == "sh":
            for command in re.findall(
                "^statespace ([a-z].*)", block.code.replace("\\\n", ""), re.M
            ):
                words = shlex.split(command, comments=True)
                build_parser(words[0]).parse_args(words)
    for link in re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_copies_out_the_examples_before_it_uses_them(page):
    code = "".join(block.code for block in blocks(page) if "a checkout" not in block.needs)
    before = re.sub(r"bundled_path\(.*?\)", "", code.partition("statespace examples")[0])
    assert re.findall(r"""(?<=[\s"'=])(?:data|models)/\S+""", before) == []


def test_the_readme_lists_every_page_and_notebook():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [path.name for path in PAGES[1:] + NOTEBOOKS if f"{path.name})" not in readme] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_exists_and_is_in_the_api_page(name):
    module, page = importlib.import_module(name), (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert all(getattr(module, item).__doc__ for item in module.__all__)
    assert [item for item in module.__all__ if not re.search(rf"[`.]{item}[`.(]", page)] == []
