import pytest

from dpdncv_cli.errors import InputError


def resolve_column(table, name, option):
    return table.names[table.header.resolve(name, option)]


def resolve_columns(table, entries, option):
    return [table.names[j] for j in table.header.resolve_list(entries, option)]


@pytest.fixture
def table(read):
    return read('Größe,café,g1,g2,g*,"g1,g2",TP53,TP53,TP53_1,ab,AB\n' + ",".join("1" * 11))


@pytest.mark.parametrize(
    ("name", "found"), [(" GRÖSSE ", "Größe"), ("cafe\u0301", "café"), ("cafe", "café"), ("AB", "AB")]
)
def test_a_name_in_another_form(name, found, table):
    assert resolve_column(table, name, "--y") == found


@pytest.mark.parametrize(
    ("entries", "found"),
    [
        (["g2, g1", "g2"], ["g2", "g1"]),
        (["g*"], ["g*"]),
        (["g1,g2"], ["g1,g2"]),
        (["g[12],CAF*"], ["g1", "g2", "café"]),
    ],
)
def test_lists(entries, found, table):
    assert resolve_columns(table, entries, "--x") == found


def test_duplicates_get_a_suffix_and_one_warning(table):
    assert table.names[6:9] == ["TP53_2", "TP53_3", "TP53_1"]
    assert len(table.warnings) == 1


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("TP53", "ambiguous.*'TP53_2', 'TP53_3'"),
        ("Ab", "ambiguous"),
        ("caffé", "no column 'caffé'. Did you mean 'café'"),
        ("z*", "no column matches"),
    ],
)
def test_names_that_do_not_resolve(name, message, table):
    with pytest.raises(InputError, match=f"--x: .*{message}"):
        resolve_columns(table, [name], "--x")


@pytest.mark.parametrize(
    ("x", "keep", "terms", "kept"),
    [("a,b", "*", "ab", "ab"), ("a,b", "[bc]", "ab", "b"), ("a,b", "[cd]", "abcd", "cd"), ("a", "*,c", "ac", "ac")],
)
def test_a_glob_in_keep_stays_among_the_candidates_that_it_matches(x, keep, terms, kept, plain, design):
    made = design(plain, x=x, keep=keep)
    assert (made.terms, [made.terms[k] for k in made.keep]) == (list(terms), list(kept))
    assert any("also matches 'c'" in warning for warning in made.warnings) == (keep == "[bc]")
