"""Which antennas are on which board, and beside which node."""

from testbed.config import parse_config


def boards(*sizes):
    return parse_config({"board": [{"kind": "sim", "channels": size} for size in sizes]})


def test_antennas_are_numbered_board_by_board():
    config = boards(2, 1, 4)
    assert config.antennas == 7
    assert [list(config.antennas_of(b)) for b in range(3)] == [[0, 1], [2], [3, 4, 5, 6]]
    assert [config.board_of(m) for m in range(7)] == [0, 0, 1, 2, 2, 2, 2]
    assert (config.boards_of(None), config.boards_of("north")) == ([0, 1, 2], [])


def test_a_copy_with_other_boards_has_their_layout():
    config = boards(2, 1, 4)
    fewer = config.model_copy(update={"board": config.board[1:]})
    assert (config.antennas, fewer.antennas, fewer.antennas_of(1)) == (7, 5, range(1, 5))


def test_the_layout_is_no_part_of_the_value():
    one, other = boards(2, 2), boards(2, 2)
    assert one == other
    assert hash(one) == hash(other)
    assert set(one.model_dump()) == set(dict(one)) == set(type(one).model_fields)
