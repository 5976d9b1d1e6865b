import re

import pytest

from fleetreserve.reference import FILES, pages
from tests.support import ROOT


@pytest.fixture(scope="module")
def generated():
    return pages(ROOT / "docs")


@pytest.fixture
def reference(generated):
    return generated[ROOT / "docs/configuration.md"]


def test_the_docs_are_current(generated):
    stale = [path.name for path, text in generated.items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "run python -m fleetreserve.reference"


@pytest.mark.parametrize("model", FILES.values())
def test_every_key_of_the_schema_is_there_with_its_meaning(reference, model):
    schema = model.model_json_schema()
    for table in (schema, *schema.get("$defs", {}).values()):
        for key, entry in table.get("properties", {}).items():
            meaning = " ".join(entry.get("description", "").split()).replace("|", "\\|")
            assert re.search(rf"^\| `{key}` \|.*{re.escape(meaning)} \|$", reference, re.M), key


def test_ranges_defaults_and_links(reference):
    assert "| `rate_hz` | number, 1 to 10 | `1` |" in reference
    assert "| `max_charge_kw` | number, > 0, ≤ 5,000 | required |" in reference
    headings = re.findall(r"^#+ (.+)", reference, re.M)
    anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert len(set(anchors)) == len(anchors)
    assert set(re.findall(r"\]\(#([^)]+)\)", reference)) <= set(anchors)
