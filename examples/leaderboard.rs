//! A leaderboard in three regions, step by step as in `docs/leaderboards.md`: `cargo run --example leaderboard [PORT]`.

mod mesh;

use redis::{Commands, Connection, RedisResult, cmd, pipe};

const MONDAY: &str = "example:day:1";
const TUESDAY: &str = "example:day:2";
const WEEK: &str = "example:week";
const ACTIVE: &str = "example:active";
const LAST_WEEK: &str = "example:last-week";

/// Prints a board, and checks it.
fn show(title: &str, node: &mut Connection, board: &str, expected: &str) -> RedisResult<()> {
    let players: Vec<(String, f64)> = node.zrevrange_withscores(board, 0, 9)?;
    let standings = players.iter().map(|(player, score)| format!("{player} {score}")).collect::<Vec<_>>().join(", ");
    println!("{title:24} {standings}");
    assert_eq!(standings, expected);
    Ok(())
}

fn score(node: &mut Connection, day: &str, player: &str, points: u32) -> RedisResult<()> {
    let mut steps = pipe();
    for (board, days) in [(day, 8), (WEEK, 15)] {
        steps.cmd("CRDT.CREATE").arg(board).arg("highest-first").zincr(board, player, points);
        steps.cmd("EXPIRE").arg(board).arg(days * 86_400).arg("NX");
    }
    steps.atomic().exec(node)
}

fn main() -> RedisResult<()> {
    let mut nodes = mesh::connect()?;
    let () = nodes[0].del(&[MONDAY, TUESDAY, WEEK, ACTIVE, LAST_WEEK])?;
    score(&mut nodes[0], MONDAY, "ada", 100)?;
    score(&mut nodes[0], MONDAY, "bo", 80)?;
    mesh::sync(&mut nodes)?;

    let [europe, america, asia] = &mut nodes;
    show("Monday:", asia, MONDAY, "ada 100, bo 80")?;
    cmd("CRDT.PAUSE").exec(asia)?;
    score(europe, TUESDAY, "ada", 10)?;
    score(america, TUESDAY, "bo", 15)?;
    score(asia, TUESDAY, "bo", 25)?;
    show("Asia, while cut off:", asia, WEEK, "bo 105, ada 100")?;
    cmd("CRDT.RESUME").exec(asia)?;
    mesh::sync(&mut nodes)?;
    for node in &mut nodes {
        // Both of Bo's increments count.
        show("Each region, after:", node, WEEK, "bo 120, ada 110")?;
    }

    let [europe, ..] = &mut nodes;
    score(europe, TUESDAY, "chen", 110)?;
    show("Ada got to 110 first:", europe, WEEK, "bo 120, ada 110, chen 110")?;
    let ahead: usize = europe.zcount(WEEK, "(110", "+inf")?;
    println!("{:24} {}", "Their shared rank:", ahead + 1);
    assert_eq!(ahead, 1);

    cmd("ZUNIONSTORE").arg(ACTIVE).arg(2).arg(MONDAY).arg(TUESDAY).exec(europe)?;
    show("The last two days:", europe, ACTIVE, "bo 120, ada 110, chen 110")?;
    cmd("ZPEXPIRE").arg(ACTIVE).arg(50).arg("MEMBERS").arg(1).arg("bo").exec(europe)?;
    std::thread::sleep(std::time::Duration::from_millis(100));
    show("Once Bo has expired:", europe, ACTIVE, "ada 110, chen 110")?;

    pipe().atomic().rename(WEEK, LAST_WEEK).cmd("CRDT.CREATE").arg(WEEK).arg("highest-first").exec(europe)?;
    mesh::sync(&mut nodes)?;
    show("After the reset:", &mut nodes[2], WEEK, "")?;
    show("Last week:", &mut nodes[2], LAST_WEEK, "bo 120, ada 110, chen 110")
}
