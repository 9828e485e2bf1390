//! `zmesh status [ADDRESS]`: the whole mesh, as one node sees it. That node hears every member's reports, linked or not.

use std::io;
use std::time::{Duration, Instant};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use serde::Serialize;

use super::endpoint::{self, Endpoint, info_field};
use super::say;
use crate::resp::client::{Client, Frame};

pub(super) const NAME: &str = "status";
const TIMEOUT: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_secs(1);
/// A leap second is no problem.
const MAX_LEAD_MS: u64 = 2000;
const MAX_STAMP_LEAD_MS: u64 = 60_000;

pub(super) fn command() -> Command {
    let max_lag = Arg::new("max-lag").long("max-lag").value_name("SECONDS").value_parser(value_parser!(u32));
    Command::new(NAME)
        .about("Show the mesh as a node sees it, and exit with status 1 if something is wrong")
        .args(endpoint::arguments())
        .arg(Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print one JSON object"))
        .arg(max_lag.default_value("10").help("The lag that counts as wrong"))
}

#[derive(Default, Serialize)]
struct Status {
    healthy: bool,
    /// The version that the mesh writes.
    version: Option<u32>,
    /// The node that was asked comes first.
    nodes: Vec<Member>,
    problems: Vec<String>,
}

#[derive(Default, Serialize)]
struct Member {
    node: String,
    state: String,
    /// The newest version that it knows.
    version: Option<u32>,
    lag_ms: Option<u64>,
    skew_ms: Option<i64>,
    /// Whether its digest was equal at the last comparison.
    digest_equal: Option<bool>,
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), String> {
    let (endpoint, max_lag) =
        (Endpoint::of_node(matches)?, *matches.get_one::<u32>("max-lag").expect("it has a default"));
    let max_lag_ms = u64::from(max_lag) * 1000;
    let ask =
        |mut client| watch(&mut client, max_lag_ms).map_err(|error| format!("no status from {endpoint}: {error}"));
    let status = match endpoint.connect(TIMEOUT).and_then(ask) {
        Ok(status) => status,
        Err(error) if matches.get_flag("json") => Status { problems: vec![error], ..Status::default() },
        Err(error) => return Err(error),
    };
    if matches.get_flag("json") {
        say(serde_json::to_string_pretty(&status).map_err(|error| error.to_string())?);
    } else {
        say(status.table());
    }
    match status.problems.len() {
        0 => Ok(()),
        1 => Err("1 problem".into()),
        count => Err(format!("{count} problems")),
    }
}

/// A problem counts only if one lasts, since any change of links makes a node catch up with its peers for a moment.
fn watch(client: &mut Client, max_lag_ms: u64) -> io::Result<Status> {
    let deadline = Instant::now() + GRACE;
    loop {
        let (info, dials) = ask(client)?;
        let status = Status::read(&info, &dials, max_lag_ms);
        if status.healthy || Instant::now() > deadline {
            return Ok(status);
        }
        std::thread::sleep(GRACE / 10);
    }
}

/// INFO, and the lines of CRDT.PEER LIST.
fn ask(client: &mut Client) -> io::Result<(String, Vec<String>)> {
    // Whatever answers must not drive the terminal.
    let plain = |text: &str| text.replace(|c: char| c.is_control() && c != '\n', "");
    let info = plain(&client.text(&["INFO"])?);
    info_field(&info, "node_id").ok_or_else(|| io::Error::other("it is not a zmesh node"))?;
    let lines = if let Frame::Array(lines) = client.call(&["CRDT.PEER", "LIST"])? { lines } else { Vec::new() };
    let text =
        |line| if let Frame::BulkString(line) = line { Some(plain(&String::from_utf8_lossy(&line))) } else { None };
    Ok((info, lines.into_iter().filter_map(text).collect()))
}

impl Status {
    fn read(info: &str, dials: &[String], max_lag_ms: u64) -> Self {
        let field = |name: &str| info_field(info, name).unwrap_or_default();
        let number = |name| field(name).parse::<u64>().unwrap_or(0);
        let lead_ms = field("wall_clock_lead_ms").parse::<i64>().unwrap_or(0);
        // A node of the first release does not say.
        let version = |text: &str| text.parse().ok().or((field("loading") != "1").then_some(1));
        let data_bytes = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
        let own = [
            (field("loading") == "1", "is recovering"),
            (field("filling") == "1", "started empty, and is filling from its peers"),
            (
                field("catching_up") == "1" && field("filling") != "1",
                "has just started, and is catching up with its peers",
            ),
            (field("forgotten") == "1", "was forgotten by its mesh, and refuses data commands; wipe its dir"),
            (
                lead_ms.unsigned_abs() > MAX_LEAD_MS,
                "does not follow its wall clock, which is off or has stepped; check NTP",
            ),
            (
                number("stamp_lead_ms") > MAX_STAMP_LEAD_MS,
                "wrote while its clock was ahead, and still wins conflicts; restart it",
            ),
            (field("paused") == "1", "has its links paused; CRDT.RESUME undoes that"),
            (field("aof_last_write_status") == "err", "cannot write its log, and refuses writes"),
            (field("rdb_last_bgsave_status") == "err", "could not write its last snapshot"),
            ((1..data_bytes).contains(&number("maxmemory")), "is past maxmemory, and refuses new data"),
        ];
        let about = |node: &str, (applies, what): (bool, &str)| applies.then(|| format!("{node} {what}"));
        let mut problems: Vec<_> = own.into_iter().filter_map(|check| about(field("node_id"), check)).collect();
        let shared = field("shared_names").split(',').filter(|name| !name.is_empty());
        problems.extend(
            shared.map(|name| {
                format!("two members are named {name}; give one another node-id, or forget one that is gone")
            }),
        );
        let (node, state) = (field("node_id").into(), "self".into());
        let mut nodes = vec![Member { node, state, version: version(field("version")), ..Member::default() }];
        for line in (0..).map_while(|index| info_field(info, &format!("peer{index}"))) {
            let part =
                |name| line.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default();
            let (node, state, lag_ms) = (part("node"), part("state"), part("lag_ms").parse().ok());
            let digest_equal =
                Some(part("digest")).filter(|&digest| digest != "unknown").map(|digest| digest == "equal");
            let checks = [
                (state == "unreachable", "is unreachable"),
                (matches!(state, "catching-up" | "merging"), "has writes that this node is still taking"),
                (state != "unreachable" && lag_ms > Some(max_lag_ms), "lags behind"),
                (field("skewed_peers").split(',').any(|name| name == node), "has a clock that is off; check NTP"),
                (digest_equal == Some(false), "has a different digest; see the manual's page on operations"),
            ];
            problems.extend(checks.into_iter().filter_map(|check| about(node, check)));
            nodes.push(Member {
                node: node.into(),
                state: state.into(),
                version: part("version").parse().ok(),
                lag_ms,
                skew_ms: part("skew_ms").parse().ok(),
                digest_equal,
            });
        }
        problems.extend(dials.iter().filter_map(|line| {
            let (address, reason) = line.strip_prefix("address=")?.split_once(" node=? state=failing reason=")?;
            Some(format!("no link can be made with {address}: {reason}"))
        }));
        Self { healthy: problems.is_empty(), version: version(field("mesh_version")), nodes, problems }
    }

    fn table(&self) -> String {
        let width = self.nodes.iter().map(|member| member.node.len()).fold("NODE".len(), usize::max);
        let row = |[node, state, lag, skew, digest, version]: [&str; 6]| {
            format!("{node:width$}  {state:11}  {lag:>10}  {skew:>10}  {digest:9}  {version}")
        };
        let mut lines = vec![row(["NODE", "STATE", "LAG", "SKEW", "DIGEST", "VERSION"])];
        for Member { node, state, version, lag_ms, skew_ms, digest_equal } in &self.nodes {
            let lag = lag_ms.map_or("-".into(), |lag| format!("{lag} ms"));
            let skew = skew_ms.map_or("-".into(), |skew| format!("{skew:+} ms"));
            let digest = digest_equal.map_or("-", |is| if is { "equal" } else { "different" });
            let version = version.map_or("-".into(), |version| version.to_string());
            lines.push(row([node, state, &lag, &skew, digest, &version]));
        }
        if let Some(version) =
            self.version.filter(|&version| self.nodes.iter().any(|node| node.version > Some(version)))
        {
            lines.push(format!("\nthe mesh writes version {version} until every member knows a newer one"));
        }
        lines.extend((!self.healthy).then(String::new).into_iter().chain(self.problems.iter().cloned()));
        lines.join("\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_is_one_problem() {
        let sound = "node_id:a\nloading:0\nfilling:0\npaused:0\naof_last_write_status:ok\nrdb_last_bgsave_status:ok\n\
                     version:2\nmesh_version:2\ncatching_up:0\nforgotten:0\nwall_clock_lead_ms:0\nshared_names:\n\
                     used_memory:9\nmaxmemory:0\nskewed_peers:\n\
                     peer0:node=b,state=relayed,lag_ms=5,skew_ms=-2,digest=equal,version=2";
        let table = "NODE  STATE               LAG        SKEW  DIGEST     VERSION\n\
                     a     self                  -           -  -          2\n\
                     b     relayed            5 ms       -2 ms  equal      2";
        assert_eq!(Status::read(sound, &[], 10).table(), table);
        for (good, bad, problem) in [
            ("loading:0", "loading:1", "a is recovering"),
            ("filling:0", "filling:1", "a started empty"),
            ("catching_up:0", "catching_up:1", "a has just started"),
            ("forgotten:0", "forgotten:1", "a was forgotten"),
            ("lead_ms:0", "lead_ms:-9000", "a does not follow its wall clock"),
            ("names:", "names:b", "two members are named b"),
            ("forgotten:0", "stamp_lead_ms:90000", "a wrote while its clock was ahead"),
            ("paused:0", "paused:1", "a has its links paused"),
            ("write_status:ok", "write_status:err", "a cannot write its log"),
            ("bgsave_status:ok", "bgsave_status:err", "a could not write"),
            ("maxmemory:0", "maxmemory:8", "a is past maxmemory"),
            ("relayed", "unreachable", "b is unreachable"),
            ("relayed", "catching-up", "b has writes that"),
            ("relayed", "merging", "b has writes that"),
            ("lag_ms=5", "lag_ms=11", "b lags"),
            ("peers:", "peers:c,b", "b has a clock"),
            ("equal", "different", "b has a different digest"),
        ] {
            let status = Status::read(&sound.replace(good, bad), &[], 10);
            assert!(!status.healthy && matches!(&status.problems[..], [one] if one.starts_with(problem)), "{bad}");
        }
    }
}
