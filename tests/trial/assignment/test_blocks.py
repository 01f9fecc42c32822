from collections import Counter
from itertools import groupby, islice

from hypothesis import given
from hypothesis import strategies as st

from app.trial.assignment.arms import seats
from app.trial.protocol.new import check_protocol


def with_shares(*shares):
    return check_protocol(
        {"arms": {f"a{n}": {"share": own} for n, own in enumerate(shares)}}
    ).open_shares()


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.text(max_size=8), st.integers(0, 40))
def test_each_block_holds_the_shares_and_the_draw_resumes_anywhere(shares, seed, stop):
    whole_shares = with_shares(*shares)
    drawn = list(islice(seats(seed, whole_shares, "s"), 150))

    *whole, _ = (list(own) for _, own in groupby(drawn, lambda seat: seat.block))
    for block in whole:
        counts = Counter(seat.arm for seat in block)
        assert [counts[f"a{n}"] * sum(shares) for n in range(len(shares))] == [
            share * len(block) for share in shares
        ]
    assert next(seats(seed, whole_shares, "s", drawn[stop][2:])) == drawn[stop + 1]


def test_sizes_and_orders_vary_with_the_block_the_stratum_and_the_seed():
    def arms(seed, stratum):
        return list(islice(seats(seed, with_shares(0.5, 0.5), stratum), 3_000))

    drawn = arms("a", "s")
    sizes = Counter(seat.block for seat in drawn if seat.block < drawn[-1].block)
    firsts = [seat.arm == "a0" for seat in drawn if seat.place == 1]

    assert set(sizes.values()) == {4, 6, 8}
    assert 0.43 < sum(firsts) / len(firsts) < 0.57
    for other in (arms("b", "s"), arms("a", "t")):
        assert 0.45 < sum(a.arm == b.arm for a, b in zip(drawn, other, strict=True)) / 3_000 < 0.55
