import pytest

from controller.errors import InputError
from drivers.config.base import read_toml


@pytest.mark.parametrize(
    ("line", "ending"),
    [
        ("kw =\u00a020", "U+00A0 NO-BREAK SPACE"),
        ("name = \u201cdc\u201d", "U+201C LEFT DOUBLE QUOTATION MARK"),
        ("kw = x", "(at line 2, column 6)"),
        ("kw =", "(at line 2, column 5)"),
    ],
)
def test_a_character_pasted_from_a_document_is_named(tmp_path, line, ending):
    path = tmp_path / "c.toml"
    path.write_text(f"[bid]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError) as refused:
        read_toml(path)
    assert str(refused.value).endswith(ending)
