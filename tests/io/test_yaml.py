import pytest

from xspectral.io.yaml_files import read_yaml

BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scalars_hold_no_surprises(tmp_path, encoding):
    text = "a: &n [1e-3, 010, 1:30, no, True, 2000-05-08, é]\t\r\nb:\r\n\xa0\xa0c: *n\r\n"
    (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    values = [0.001, "010", "1:30", "no", True, "2000-05-08", "é"]
    assert read_yaml(tmp_path / "a.yaml")[0] == {"a": values, "b": {"c": values}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: the key 'a' is there twice"),
        ("a:\n\tb: 1", "line 2.*spaces, not tabs"),
        ('a: "C:\\data"', "single quotes"),
        ("a: !!python/object/apply:os.getcwd []", "not plain data"),
        ("a: &a [*a]", "holds itself"),
        ("- a", "'key: value'"),
        pytest.param(BOMB, "limit of 50,000 values", id="bomb"),
        pytest.param("a: &a 1\nb: [" + "*a, " * 300 + "]", "limit of 200 aliases", id="aliases"),
        pytest.param("a: " + "[" * 100_000, "limit of 32 levels", id="nesting"),
        pytest.param("#" * 300_000, "limit of 262,144 bytes", id="size"),
    ],
)
def test_faults_and_limits(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.yaml.*{message}"):
        read_yaml(tmp_path / "a.yaml")
