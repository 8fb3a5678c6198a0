"""A file that may have been misread gets a warning that names the remedy, and others get none."""

import pytest

T = 1709280000


def log(pair, header="src,dst,time", extra=""):
    """Write 30 events, whose ends `pair` makes from the row's number."""
    return header + "".join(f"\n{pair(n)},{T + n}{extra}" for n in range(30))


def mixed(n):
    return f"{n % 5},{n % 7}"


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (log(lambda n: f"C{n},{n % 3}"), "the ids of src, such as 'C0', never repeat"),
        (log(lambda n: f"{n % 5},{n % 7}.0"), "'0' and '0.0' differ only by \".0\""),
        (log(lambda n: f"Ana Li,Ana\u00a0Li{'' if n else 'n'}"), "by a no-break space"),
        (log(lambda n: f"{n % 5},{n % 7}{'' if n else '; 9'}"), "--split ';'"),
        (log(lambda n: f'{n % 5},"{n % 7}{"" if n else ",2"}"'), "--split ,"),
        ('{"src": "ana", "dst": "ana ", "time": 1}', "differ only by a space"),
        (log(lambda n: mixed(n) if n else "1,NULL"), "'NULL' is a vertex, but may mark a missing"),
        (log(lambda n: f"u{n % 5},p{n % 7}"), "--bipartite"),
        (log(mixed, "userId,movieId,timestamp"), "--bipartite"),
        (log(mixed, "% bip unweighted"), "--bipartite"),
        (log(mixed, "src,dst,time,Weight", ",2"), "--weight-column Weight uses it"),
        (log(lambda n: f"{mixed(n)},{1 if n else -1}", ""), "--weight-column 3 with --bad-rows"),
        (log(mixed, "source,target,t,from_id2,to_id2", ",a,b"), "--columns from_id2,to_id2,t"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubt_names_its_remedy(read, text, warning):
    (found,) = read(text, bipartite=False).warnings.values()
    assert warning in found


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (log(mixed), {}),
        (log(lambda n: f"{n + 1},{n // 2}"), {}),
        (log(lambda n: f'"Li, A{n % 5}","Li, A{n % 7}"'), {}),
        (log(lambda n: f"{n % 5}.0,{n % 7}.0"), {}),
        (log(lambda n: f"{mixed(n)},{n % 5 - 2}", ""), {}),
        (log(mixed, "source,target,time,source_name,target_name", ",a,a"), {}),
        (log(mixed, "src,dst,time,from_city,to_city", ",a,a"), {}),
        (log(mixed, "user,item,time"), {"bipartite": True}),
        (log(mixed, "src,dst,time,Weight", ",2"), {"weight_column": "none"}),
        (log(lambda n: f"Zoë{n % 5} Muñoz,Zoë{n % 7} Muñoz").encode("cp1252"), {}),
    ],
    ids=range(10),
)
def test_an_ordinary_file_raises_no_doubt(read, text, flags):
    assert not read(text, **{"bipartite": False} | flags).warnings


def test_a_command_without_the_bipartite_flag_is_not_told_to_give_it(read):
    (found,) = read(log(mixed, "user,item,time")).warnings.values()
    assert "an id in both is one vertex" in found
    assert not read(log(lambda n: f"u{n % 5},p{n % 7}", "user,item,time")).warnings


def test_ends_that_share_no_id_are_refused_beside_a_pair_that_does(refusal, rows):
    text = log(mixed, "from_user,to_user,time,source,target", ",web,inbox")
    assert "two pairs of columns fit" in refusal(text)
    assert rows(text, columns="source,target,time")[0] == ("web", "inbox", T)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", "Москва Новосибирск Екатеринбург Казань Самара Челябинск Владивосток"),
        ("cp932", "さくら たかはし やまもと すずき 東京都 ポスト わたなべ"),
    ],
)
def test_a_code_page_is_suggested(read, encoding, names):
    ids = names.split()
    content = log(lambda n: f"{ids[n % 5]},{ids[n % 7]}").encode(encoding)
    suggested = read(content).warnings["code page"].split("--encoding ")[1]
    assert read(content, encoding=suggested).events["dst"].to_pylist()[:7] == ids


def test_a_nested_weight_is_not_taken_for_a_column_of_its_own(read, refusal):
    text = '{"row": {"src": "a", "dst": "b", "time": 1, "weight": 3, "amount": 2}}'
    reading = read(text)
    assert "weight=" not in reading.description
    assert "--weight-column row.weight uses it" in reading.warnings["weight"]
    assert "--weight-column names 'amount', but" in refusal(text, weight_column="amount")


def test_a_few_currencies_do_not_displace_payers_and_payees(read):
    header = "payer,payee,source_currency,target_currency,time"
    reading = read(log(lambda n: f"p{n % 5},shop{n % 7},c{n % 2},c{n % 3}", header))
    assert "src=payer, dst=payee" in reading.description
    assert "the first pair is used" in reading.warnings["rivals"]


def test_an_html_entity_makes_no_list(read):
    assert not read(log(lambda n: f"A &amp; B{n % 5},A &amp; B{n % 7}")).warnings
