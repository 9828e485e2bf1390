"""The package `leaderboard` against the two nodes whose ports are the arguments."""

import sys

from leaderboard.leaderboard import Leaderboard
from leaderboard.tie_ranking_leaderboard import TieRankingLeaderboard


def sync(*boards):
    for board in boards:
        assert board.redis_connection.execute_command("WAIT", 1, 30_000) == 1


a, b = (Leaderboard("scores", host="127.0.0.1", port=int(port)) for port in sys.argv[1:])
for score in range(1, 31):
    (a, b)[score % 2].rank_member(f"player{score}", score, f"data{score}")
sync(a, b)
a.change_score_for("player1", 60)
b.change_score_for("player1", 40)
sync(a, b)
for board in (a, b):
    assert (board.total_members(), board.total_pages()) == (30, 2)
    assert board.leaders(1, with_member_data=True)[0] == {
        "member": b"player1",
        "rank": 1,
        "score": 101,
        "member_data": b"data1",
    }
    assert [entry["rank"] for entry in board.around_me("player20", page_size=3)] == [11, 12, 13]
    assert board.percentile_for("player2") == 0
a.remove_members_outside_rank(10)
a.expire_leaderboard(1000)
sync(a)
assert b.total_members() == 10

a, b = (TieRankingLeaderboard("ties", host="127.0.0.1", port=int(port)) for port in sys.argv[1:])
a.rank_member("ada", 5)
b.rank_member("bob", 5)
b.rank_member("eve", 1)
sync(a, b)
assert [entry["rank"] for entry in a.leaders(1)] == [1, 1, 2]
print("done")
