//! `zmesh status [ADDRESS]`: the whole mesh, as one node sees it. That node hears every member's reports, linked or not.

use std::io;
use std::time::{Duration, Instant};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use serde::Serialize;

use super::endpoint::{self, Endpoint, info_field};
use super::{say, table};
use crate::net::lifetime::Lifetime;
use crate::resp::client::{Client, Frame};

pub(super) const NAME: &str = "status";
const TIMEOUT: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_secs(1);
/// A leap second is no problem.
const MAX_LEAD_MS: u64 = 2000;
const MAX_STAMP_LEAD_MS: u64 = 60_000;
const NO_DIGEST: &str =
    "a - under DIGEST means not compared: linked nodes compare their data after 2 s without a write";

pub(super) fn command() -> Command {
    let max_lag = Arg::new("max-lag").long("max-lag").value_name("SECONDS").value_parser(value_parser!(u32));
    Command::new(NAME)
        .about("Show the mesh as a node sees it, and fail if something is wrong")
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
    /// Those of the node that was asked.
    certificates: Vec<Lifetime>,
    /// As the node that was asked sees them.
    exclusive: Vec<Rule>,
    problems: Vec<String>,
    /// The time on that node, in seconds since 1970.
    #[serde(skip)]
    now: u64,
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
    /// These are as it last reported them. The first release reports none.
    address: Option<String>,
    release: Option<String>,
    keys: Option<u64>,
    memory_bytes: Option<u64>,
}

/// A pattern of exclusive keys.
#[derive(Serialize)]
struct Rule {
    pattern: String,
    holder: String,
    /// `here`, `there`, `claimed` or `away`.
    baton: String,
    waits: u64,
    mean_wait_ms: Option<f64>,
    timeouts: u64,
}

impl Rule {
    fn read(line: &str) -> Self {
        let number = |name| part_of(line, name).parse::<u64>().unwrap_or(0);
        Self {
            pattern: part_of(line, "pattern").into(),
            holder: part_of(line, "holder").into(),
            baton: part_of(line, "baton").into(),
            waits: number("waits"),
            mean_wait_ms: number("wait_usec").checked_div(number("waits")).map(|micros| micros as f64 / 1e3),
            timeouts: number("timeouts"),
        }
    }

    fn row(&self) -> [String; 6] {
        let mean = self.mean_wait_ms.map_or("-".into(), |mean| format!("{mean:.1} ms"));
        let Self { pattern, holder, baton, waits, timeouts, .. } = self;
        [pattern.clone(), holder.clone(), baton.clone(), waits.to_string(), mean, timeouts.to_string()]
    }
}

/// A part of a line of INFO such as `a=1,b=2`.
fn part_of<'a>(line: &'a str, name: &str) -> &'a str {
    line.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('=')).unwrap_or_default()
}

fn present(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.into())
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
        let numbered = |name: &'static str| (0..).map_while(move |index| info_field(info, &format!("{name}{index}")));
        let lifetime = |line| {
            Some(Lifetime { setting: part_of(line, "setting").into(), ends: part_of(line, "expires").parse().ok()? })
        };
        let (certificates, now): (Vec<_>, _) =
            (numbered("certificate").filter_map(lifetime).collect(), number("server_time_usec") / 1_000_000);
        let ended = certificates.iter().filter(|lifetime| lifetime.has_ended(now));
        problems.extend(ended.map(|lifetime| format!("on {}, {}", field("node_id"), lifetime.describe(now))));

        let databases = info.lines().filter(|line| line.starts_with("db")).filter_map(|line| line.split_once(':'));
        let mut nodes = vec![Member {
            node: field("node_id").into(),
            state: "self".into(),
            version: version(field("version")),
            address: present(field("address")),
            release: present(field("zmesh_version")),
            keys: Some(
                databases.filter_map(|(_, line)| part_of(line, "keys").parse().ok()).fold(0, u64::saturating_add),
            ),
            memory_bytes: field("used_memory").parse().ok(),
            ..Member::default()
        }];
        let dialled = |node: &str| {
            dials.iter().find_map(|line| {
                let (address, _) = line.strip_prefix("address=")?.split_once(&format!(" node={node} "))?;
                Some(address)
            })
        };
        for line in numbered("peer") {
            let part = |name| part_of(line, name);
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
                address: present(part("address")).or(dialled(node).filter(|&address| address != "?").map(String::from)),
                release: present(part("release")),
                keys: part("keys").parse().ok(),
                memory_bytes: part("memory").parse().ok(),
            });
        }
        problems.extend(dials.iter().filter_map(|line| {
            let (address, reason) = line.strip_prefix("address=")?.split_once(" node=? state=failing reason=")?;
            Some(format!("no link can be made with {address}: {reason}"))
        }));
        let exclusive: Vec<_> = numbered("exclusive").map(Rule::read).collect();
        problems.extend(exclusive.iter().filter(|rule| rule.baton == "away").map(
            |Rule { pattern, holder, .. }| {
                format!("the baton of {pattern}, last with {holder}, is away; if it stays so, see CRDT.EXCLUSIVE TAKE")
            },
        ));
        Self {
            exclusive,
            healthy: problems.is_empty(),
            version: version(field("mesh_version")),
            nodes,
            certificates,
            problems,
            now,
        }
    }

    fn table(&self) -> String {
        let titles = ["NODE", "STATE", "LAG", "SKEW", "DIGEST", "VERSION", "RELEASE", "KEYS", "MEMORY", "ADDRESS"];
        let table = table::render(titles, &["LAG", "SKEW", "KEYS", "MEMORY"], self.nodes.iter().map(Member::row));
        let mut lines = vec![table, String::new(), NO_DIGEST.into()];
        if !self.exclusive.is_empty() {
            let titles = ["EXCLUSIVE", "HOLDER", "BATON", "WAITS", "MEAN WAIT", "TIMEOUTS"];
            lines.extend([String::new(), table::render(titles, &titles[3..], self.exclusive.iter().map(Rule::row))]);
        }
        for lifetime in self.certificates.iter().filter(|lifetime| !lifetime.has_ended(self.now)) {
            let advice = if lifetime.is_near_end(self.now) { "; renew it soon" } else { "" };
            lines.push(format!("{}{advice}", lifetime.describe(self.now)));
        }
        if let Some(version) =
            self.version.filter(|&version| self.nodes.iter().any(|node| node.version > Some(version)))
        {
            lines.push(format!("the mesh writes version {version} until every member knows a newer one"));
        }
        lines.extend((!self.healthy).then(String::new).into_iter().chain(self.problems.iter().cloned()));
        lines.join("\n")
    }
}

impl Member {
    fn row(&self) -> [String; 10] {
        let cells = [
            Some(self.node.clone()),
            Some(self.state.clone()),
            self.lag_ms.map(|lag| format!("{lag} ms")),
            self.skew_ms.map(|skew| format!("{skew:+} ms")),
            self.digest_equal.map(|is_equal| if is_equal { "equal" } else { "different" }.into()),
            self.version.map(|version| version.to_string()),
            self.release.clone(),
            self.keys.map(|keys| keys.to_string()),
            self.memory_bytes.map(|bytes| format!("{:.1} MB", bytes as f64 / f64::from(1 << 20))),
            self.address.clone(),
        ];
        cells.map(|cell| cell.unwrap_or("-".into()))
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
                     peer0:node=b,state=relayed,lag_ms=5,skew_ms=-2,digest=equal,version=2,address=b:1,keys=7,memory=3145728\n\
                     db0:keys=3,expires=1\ndb2:keys=4,expires=0\naddress:a:1\nzmesh_version:0.1.0\n\
                     server_time_usec:86400000000\ncertificate0:setting=tls-cert-file,expires=345600";
        let table = format!(
            "NODE  STATE     LAG   SKEW  DIGEST  VERSION  RELEASE  KEYS  MEMORY  ADDRESS\n\
             a     self        -      -  -       2        0.1.0       7  0.0 MB  a:1\n\
             b     relayed  5 ms  -2 ms  equal   2        -           7  3.0 MB  b:1\n\n{NO_DIGEST}\n\
             the certificate in tls-cert-file expires in 3 days, at 1970-01-05T00:00:00Z; renew it soon"
        );
        assert_eq!(Status::read(sound, &[], 10).table(), table);
        for (good, bad, problem) in [
            ("loading:0", "loading:1", "a is recovering"),
            ("filling:0", "filling:1", "a started empty"),
            ("catching_up:0", "catching_up:1", "a has just started"),
            ("forgotten:0", "forgotten:1", "a was forgotten"),
            ("lead_ms:0", "lead_ms:-9000", "a does not follow its wall clock"),
            ("names:", "names:b", "two members are named b"),
            ("forgotten:0", "stamp_lead_ms:90000", "a wrote while its clock was ahead"),
            ("expires=345600", "expires=5", "on a, the certificate in tls-cert-file expired at 1970"),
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
