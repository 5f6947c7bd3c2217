from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.config import ConfigError
from gateway.config.reader import MAX_BYTES, parse_yaml, read_text

FILE = Path("file.yaml")


def refusal(text):
    with pytest.raises(ConfigError) as error:
        parse_yaml(text, FILE)
    (problem,) = error.value.problems
    return problem


@pytest.mark.parametrize(
    "text", ["21:00", "+14155550123", "NO", "on", "0123", "0x1F", "1_000", "1e3", ".inf", "2026-03-08", "="]
)
def test_what_yaml_would_convert_stays_as_written(text):
    assert parse_yaml(f"{text}: {text}", FILE).data == {text: text}


def test_plain_numbers_truths_and_nulls_are_typed_unless_quoted():
    data = parse_yaml("[12, -3, 9.5, true, False, null, ~, '12', !!str 7]", FILE).data
    assert repr(data) == "[12, -3, 9.5, True, False, None, None, '12', '7']"


def test_a_thousands_comma_does_not_end_a_number_inside_braces():
    assert parse_yaml("{max: 1,000,000, window: 1s}", FILE).data == {"max": "1,000,000", "window": "1s"}


def test_own_keys_beat_merged_ones_and_earlier_merges_beat_later():
    text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc:\n  x: 3\n  <<: [*a, *b]"
    assert parse_yaml(text, FILE).data["c"] == {"x": 3, "y": 1, "z": 2}


def test_a_value_has_its_own_line_or_its_nearest_ancestors():
    document = parse_yaml("# title\nsteps:\n  - send: 1\n\n  - send: 2\n    expect: sent\n", FILE)
    assert document.line("steps") == 2
    assert document.line("steps", 1, "expect") == 6
    assert document.line("steps", 1, "absent", 0) == 5


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, newline):
    path = tmp_path / "file.yaml"
    path.write_bytes("---\na: 1\n\t\n\t# note\nb:\tcafé\n---\n".replace("\n", newline).encode(encoding))
    document = parse_yaml(read_text(path), path)
    assert (document.data, document.line("b")) == ({"a": 1, "b": "café"}, 5)


def test_a_legacy_code_page_is_named_not_guessed(tmp_path):
    path = tmp_path / "file.yaml"
    path.write_bytes("a: 1\nb: café\n".encode("cp1252"))
    with pytest.raises(ConfigError, match=r"file.yaml:2: .*save the file as UTF-8"):
        parse_yaml(read_text(path), path)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("a: 1\nb: 2\na: 3", 3, "`a` is repeated (first on line 1)"),
        ("a:\n\tb: 1", 2, "tab"),
        ("a:\n  b: 1\n\tc: 2", 3, "tab"),
        ("a:\n\u00a0\u00a0b: 1", 2, "non-breaking"),
        ("a: \u201cmarketing\u201d", 1, "curly quotes"),
        ("a: {b: ${NAME}}", 1, "a variable needs quotes"),
        ("a: {max:5}", 1, "space after"),
        ("a:1\nb: 2", 1, "space after"),
        ("a: {deny: Sorry, no}", 1, "comma needs quotes"),
        ("a: Closed: sorry", 1, "needs quotes"),
        ("include: *.yaml", 1, "needs quotes"),
        ("listen: [::1]:80", 1, "needs quotes"),
        ('a: "C:\\Users\\me"', 1, "single quotes"),
        ("a: !!python/name:os.getcwd", 1, "tags are not supported"),
        ("a: {{ value }}", 1, "template"),
        ("a: &a [*a]", 1, "no anchor"),
        ("a: 1\n---\nb: 2", 2, "second document"),
        ("a: 1\nb: \x00", 2, "U+0000"),
        ("```yaml\na: 1\n```", 1, "Markdown fence"),
        ("a: [1, 2\n", 1, "not valid YAML"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, line, cause):
    problem = refusal(text)
    assert problem.line == line
    assert cause in problem.message


def test_an_alias_explosion_is_refused_before_it_is_expanded():
    levels = [f"l{n}: &l{n} [{', '.join([f'*l{n - 1}'] * 10)}]" for n in range(1, 20)]
    assert "over 50,000 values" in refusal("\n".join(["l0: &l0 x", *levels])).message


def test_nesting_is_limited_even_through_aliases():
    chain = "\n".join(["l0: &l0 x", *(f"l{n}: &l{n} [*l{n - 1}]" for n in range(1, 60))])
    assert "nested deeper" in refusal(chain).message
    assert "nested deeper" in refusal("[" * 50 + "]" * 50).message
    assert "nest" in refusal("[" * 100_000).message


def test_an_oversized_file_is_refused(tmp_path):
    path = tmp_path / "file.yaml"
    path.write_bytes(b"#" * (MAX_BYTES + 1))
    with pytest.raises(ConfigError, match="1 MiB"):
        parse_yaml(read_text(path), path)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"a1:,{}[]\"'\n\t -?|>#!%\\é", ": ", "&a ", "*a ", "<<: ", "---\n"])))
def test_any_text_is_read_or_refused_with_a_line(pieces):
    try:
        parse_yaml("".join(pieces), FILE)
    except ConfigError as error:
        assert error.problems
        assert all(problem.line >= 1 for problem in error.problems)
