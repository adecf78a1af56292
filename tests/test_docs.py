"""The manual's examples run, page by page, in one empty folder."""

import re
import shlex
from pathlib import Path

import pytest

import nvpulse

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def shape(text):
    """Without the digits, rules and spaces that vary with the platform and the terminal."""
    return re.sub(r"[\d\s─█.]", "", text)


@each_page
def test_examples_run(page, cli):
    namespace = {"__name__": "example"}
    printed = ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if file := re.match(r"# file: (\S+)\n", code):
            Path(file[1]).write_text(code[file.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("nvpulse "):
                    status = re.search(r"# exits (\d)", line)
                    outcome = cli(*shlex.split(line, comments=True)[1:])
                    assert outcome.status == (int(status[1]) if status else 0), (line, outcome.err)
                    printed = outcome.out
        elif language == "output":
            assert [each for each in code.splitlines() if shape(each) not in shape(printed)] == []


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert all(getattr(nvpulse, name).__doc__ for name in nvpulse.__all__)
    listed = re.findall(r"^::: nvpulse[\w.]*\.(\w+)$", reference, re.M)
    assert set(nvpulse.__all__) - set(listed) == set()
