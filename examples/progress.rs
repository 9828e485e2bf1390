//! Watch progress and preferences as registers, from a TV and a phone: `cargo run --example progress [PORT]`.

mod mesh;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use redis::{Commands, Connection, RedisResult, cmd};
use serde_json::{Value, json};

const PROGRESS: &str = "example:progress:solaris";
const LANGUAGE: &str = "example:preference:language";
const SUBTITLES: &str = "example:preference:subtitles";
const DURATION: u64 = 10_000;

/// Sends what a device did some minutes ago, and returns whether that was news.
fn report(node: &mut Connection, key: &str, value: Value, device: &str, minutes_ago: u64) -> RedisResult<bool> {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64 - minutes_ago * 60_000;
    let update = json!({"value": value, "timestamp": {"physical_time": time, "logical": 0}, "device_id": device});
    cmd("CRDT.MERGE").arg(key).arg(update.to_string()).query(node)
}

/// The position and the flag are one value, so that no merge can mix two devices' halves.
fn progress(seconds: u64) -> Value {
    let position = seconds.min(DURATION);
    json!({"position": position, "completed": position * 100 > DURATION * 95})
}

fn watched(node: &mut Connection) -> RedisResult<Value> {
    let text: String = node.get(PROGRESS)?;
    println!("Progress: {text}");
    Ok(serde_json::from_str(&text).unwrap())
}

fn main() -> RedisResult<()> {
    let mut nodes = mesh::connect()?;
    let () = nodes[0].del(&[PROGRESS, LANGUAGE, SUBTITLES])?;
    mesh::sync(&mut nodes)?;

    // The phone's report arrives last, and is further on. But the TV's is later: the viewer went back.
    report(&mut nodes[0], PROGRESS, progress(3_000), "tv", 30)?;
    report(&mut nodes[1], PROGRESS, progress(4_500), "phone", 60)?;
    mesh::sync(&mut nodes)?;
    assert_eq!(watched(&mut nodes[2])?, json!({"position": 3_000, "completed": false}));
    for (seconds, position, minutes_ago) in [(9_600, 9_600, 20), (10_040, DURATION, 10)] {
        report(&mut nodes[1], PROGRESS, progress(seconds), "phone", minutes_ago)?;
        mesh::sync(&mut nodes)?;
        assert_eq!(watched(&mut nodes[0])?, json!({"position": position, "completed": true}));
    }

    let [_, _, mut listener] = mesh::connect()?;
    let [_, setting]: [String; 2] = cmd("CONFIG").arg(&["GET", "notify-keyspace-events"]).query(&mut nodes[2])?;
    cmd("CONFIG").arg(&["SET", "notify-keyspace-events", &format!("{setting}K$")]).exec(&mut nodes[2])?;
    let mut subscriber = listener.as_pubsub();
    subscriber.set_read_timeout(Some(Duration::from_secs(30)))?;
    subscriber.psubscribe("__keyspace@0__:example:preference:*")?;

    assert!(report(&mut nodes[0], LANGUAGE, json!("es"), "tv", 5)?);
    // This is older, so it changes nothing, and nobody hears of it.
    assert!(!report(&mut nodes[0], LANGUAGE, json!("fr"), "phone", 9)?);
    assert!(report(&mut nodes[0], SUBTITLES, json!(true), "phone", 8)?);
    for (key, expected) in [(LANGUAGE, "es"), (SUBTITLES, "true")] {
        assert_eq!(subscriber.get_message()?.get_channel_name(), format!("__keyspace@0__:{key}"));
        let value: String = nodes[2].get(key)?;
        println!("Another region hears that {key} is now {value}");
        assert_eq!(value, expected);
    }
    cmd("CONFIG").arg(&["SET", "notify-keyspace-events", &setting]).exec(&mut nodes[2])
}
