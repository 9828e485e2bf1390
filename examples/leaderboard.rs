//! A leaderboard in three regions, through a partition: `cargo run --example leaderboard [PORT]`.

mod mesh;

use redis::{Commands, Connection, RedisResult, cmd};

const BOARD: &str = "example:board";

fn standings(node: &mut Connection) -> RedisResult<String> {
    let players: Vec<(String, f64)> = node.zrevrange_withscores(BOARD, 0, -1)?;
    Ok(players.iter().map(|(player, score)| format!("{player} {score}")).collect::<Vec<_>>().join(", "))
}

fn main() -> RedisResult<()> {
    let mut nodes = mesh::connect()?;
    let [europe, ..] = &mut nodes;
    let () = europe.del(BOARD)?;
    let () = europe.zadd_multiple(BOARD, &[(100, "ada"), (80, "bo"), (500, "cheat")])?;
    mesh::sync(&mut nodes)?;

    let [europe, america, asia] = &mut nodes;
    println!("At first:            {}", standings(asia)?);
    cmd("CRDT.PAUSE").exec(asia)?;
    let () = europe.zincr(BOARD, "ada", 10)?;
    let () = america.zincr(BOARD, "bo", 15)?;
    let () = america.zrem(BOARD, "cheat")?;
    let () = asia.zincr(BOARD, "bo", 25)?;
    let () = asia.zadd(BOARD, "chen", 90)?;
    let alone = standings(asia)?;
    println!("Asia, while cut off: {alone}");
    assert_eq!(alone, "cheat 500, bo 105, ada 100, chen 90");

    cmd("CRDT.RESUME").exec(asia)?;
    mesh::sync(&mut nodes)?;
    for (region, node) in ["Europe", "America", "Asia"].into_iter().zip(&mut nodes) {
        let merged = standings(node)?;
        println!("{:20} {merged}", format!("{region}, after:"));
        // Both of Bo's increments count.
        assert_eq!(merged, "bo 120, ada 110, chen 90");
    }
    Ok(())
}
