//! A watchlist on two devices that go offline: `cargo run --example watchlist [PORT]`.

mod mesh;

use std::time::{SystemTime, UNIX_EPOCH};

use redis::{Commands, Connection, RedisResult, cmd};
use serde_json::{Value, json};

const LIST: &str = "example:watchlist";
const DAY_MS: u64 = 86_400_000;

/// A device's own copy of the list, which is a tagged or-set.
struct Device {
    id: &'static str,
    sequence: u64,
    list: Value,
}

impl Device {
    fn new(id: &'static str) -> Self {
        Self { id, sequence: 0, list: json!({"elements": {}, "tombstones": {}}) }
    }

    fn add(&mut self, title: &str, days_ago: u64) {
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64 - days_ago * DAY_MS;
        self.sequence += 1;
        let tag =
            json!({"device_id": self.id, "hlc": {"physical_time": time, "logical": 0}, "sequence": self.sequence});
        match &mut self.list["elements"][title] {
            Value::Array(tags) => tags.push(tag),
            none => *none = json!([tag]),
        }
    }

    /// Removes the adds that this device knows of, and no others.
    fn remove(&mut self, title: &str) {
        self.list["tombstones"][title] = self.list["elements"][title].clone();
    }

    /// Sends the device's copy, and takes the merged one in its place. Returns how many titles changed on the node.
    fn sync(&mut self, node: &mut Connection) -> RedisResult<usize> {
        let changed = cmd("CRDT.MERGE").arg(LIST).arg(self.list.to_string()).query(node)?;
        let merged: String = cmd("CRDT.EXPORT").arg(LIST).arg("TAGGED").query(node)?;
        self.list = serde_json::from_str(&merged).unwrap();
        Ok(changed)
    }
}

fn page(node: &mut Connection, number: usize) -> RedisResult<Vec<String>> {
    let titles = cmd("CRDT.NEWEST").arg(LIST).arg((number - 1) * 2).arg(2).query(node)?;
    println!("Page {number}: {titles:?}");
    Ok(titles)
}

fn main() -> RedisResult<()> {
    let mut nodes = mesh::connect()?;
    let (mut tv, mut phone) = (Device::new("tv"), Device::new("phone"));
    let () = nodes[0].del(LIST)?;
    for (title, days_ago) in [("Metropolis", 90), ("Solaris", 20), ("Ikiru", 10), ("Playtime", 5)] {
        tv.add(title, days_ago);
    }
    assert_eq!(tv.sync(&mut nodes[0])?, 4);
    mesh::sync(&mut nodes)?;
    phone.sync(&mut nodes[1])?;

    println!("Offline, the phone adds Solaris again. Later the TV removes it, and Metropolis.");
    phone.add("Solaris", 1);
    tv.remove("Solaris");
    tv.remove("Metropolis");
    assert_eq!(tv.sync(&mut nodes[0])?, 2);
    assert_eq!(phone.sync(&mut nodes[1])?, 1);
    mesh::sync(&mut nodes)?;
    assert_eq!(page(&mut nodes[2], 1)?, ["Solaris", "Playtime"]);
    assert_eq!(page(&mut nodes[2], 2)?, ["Ikiru"]);

    // Sending a copy again changes nothing, and leaves the devices equal.
    assert_eq!((tv.sync(&mut nodes[0])?, phone.sync(&mut nodes[1])?), (0, 0));
    assert_eq!(tv.list, phone.list);

    let dropped: usize = cmd("CRDT.COMPACT").arg(LIST).arg(30 * DAY_MS).query(&mut nodes[2])?;
    mesh::sync(&mut nodes)?;
    let compacted: String = cmd("CRDT.EXPORT").arg(LIST).arg("TAGGED").query(&mut nodes[0])?;
    println!("Tombstones older than 30 days that were dropped: {dropped}");
    assert!(dropped == 1 && !compacted.contains("Metropolis"));
    Ok(())
}
