//! The simulator's memcached beside the real one: the same requests, and the same answers and log lines.

#[allow(dead_code)]
#[path = "../../../warm/tests/simulator/memcached.rs"]
mod simulated;

use std::collections::HashMap;

use crate::common::cache::Connection;
use crate::common::servers::{free_address, memcached_with};
use crate::common::story::Site;
use simulated::Memcached;

const WATCH: &str = "watch fetchers mutations connevents";
/// Not `total_items`, which counts an `incr` only if that cannot be done in place.
const COUNTERS: [&str; 9] = [
    "cmd_set",
    "cmd_touch",
    "cmd_flush",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "cas_hits",
    "curr_items",
    "evictions",
];

/// `#` stands for the key's last CAS value.
const REQUESTS: [&str; 22] = [
    "get K",
    "set K 5 0 3\r\n100",
    "set K 0 1000 4\r\ntext",
    "add K 1 0 3\r\n200",
    "append K 0 0 1\r\n1",
    "delete K",
    "incr K 1",
    "touch K 5000",
    "mg K v f c t k u",
    "mg K v f c t k",
    "mg K v R2000",
    "mg K u",
    "ms K 3 F7 T0 c ME\r\n300",
    "ms K 3 F7 T1000 C# c\r\n400",
    "ms K 3 F0 T0 C99999 c\r\n500",
    "md K",
    "md K C#",
    "md K C99999",
    "md K C# I",
    "md K I",
    "ms B 3 F1 T0 c ME b\r\n600",
    "md B b",
];
/// From 1.6.27 on.
const LATER_REQUESTS: [&str; 2] = ["ms K 3 E7777\r\n700", "md K x"];

/// One server's answers, with what may differ between two servers taken out.
#[derive(Default)]
struct Transcript {
    /// CAS values, numbered as they first appear.
    numbers: HashMap<String, usize>,
    last_cas: HashMap<usize, String>,
}

impl Transcript {
    fn plain(&mut self, key: usize, answer: &str) -> String {
        let is_failure = ["EN", "NS", "EX", "NF"].iter().any(|code| answer.starts_with(code));
        let mut word = |word: &str| match word.split_at_checked(1) {
            Some(("c", cas)) if cas.parse::<u64>().is_ok() => {
                self.last_cas.insert(key, cas.into());
                let next = self.numbers.len();
                format!("c{}", self.numbers.entry(cas.into()).or_insert(next))
            }
            Some(("t", seconds)) if seconds.parse::<u64>().is_ok() => {
                format!("t{}", (seconds.parse::<u64>().unwrap() + 500) / 1000)
            }
            _ => word.into(),
        };
        // Versions differ in the flags that they echo after a failure, and the engine reads none.
        answer
            .split_whitespace()
            .take(if is_failure { 1 } else { 99 })
            .map(&mut word)
            .collect::<Vec<_>>()
            .join(" ")
    }
}

fn fields(line: &str, names: &[&str]) -> Vec<String> {
    line.split_whitespace()
        .filter(|field| names.iter().any(|name| field.starts_with(&format!("{name}="))))
        .map(String::from)
        .collect()
}

fn ask_real(real: &mut Connection, request: &str) -> String {
    real.send(format!("{request}\r\nmn\r\n"));
    std::iter::repeat_with(|| real.line())
        .take_while(|line| line != "MN")
        .collect::<Vec<_>>()
        .join("\n")
}

fn ask_simulated(simulated: &mut Memcached, from: u32, request: &str) -> String {
    String::from_utf8(simulated.serve(from, &mut format!("{request}\r\n").into())).unwrap()
}

#[test]
pub fn live_the_simulated_memcached_answers_and_logs_as_the_real_one() {
    let server = memcached_with(free_address(), &[]);
    let (mut real, mut watcher) =
        (Connection::to(&server.address), Connection::to(&server.address));
    let mut simulated = Memcached::new(1, simulated::EPOCH);
    let (client, simulated_watcher) = (simulated.connect(), simulated.connect());
    let has_later_requests =
        ask_real(&mut real, "version").rsplit('.').next().unwrap().parse::<u32>().unwrap() >= 27;
    assert_eq!(watcher.ask(WATCH), ask_simulated(&mut simulated, simulated_watcher, WATCH).trim());

    let requests = [&REQUESTS[..], &LATER_REQUESTS[..2 * usize::from(has_later_requests)]].concat();
    let (mut random, mut transcripts) = (fastrand::Rng::with_seed(1), <[Transcript; 2]>::default());
    for turn in 0..3000 {
        let (key, request) = (random.usize(..3), requests[random.usize(..requests.len())]);
        // Whether `incr` keeps an item's marks depends on who else holds it at that instant.
        let has_marks =
            |item: &simulated::Item| item.is_stale || item.is_binary || item.has_sent_token;
        if request.starts_with("incr")
            && simulated.peek(format!("k:{key}").as_bytes()).is_some_and(has_marks)
        {
            continue;
        }
        let [real_request, simulated_request] = transcripts.each_ref().map(|transcript| {
            let (verb, rest) = request.split_once(' ').unwrap();
            let cas = transcript.last_cas.get(&key).map_or("88888", String::as_str);
            format!(
                "{verb} {}{}",
                if rest.starts_with('B') {
                    ["azow", "azox", "azoy"][key].into()
                } else {
                    format!("k:{key}")
                },
                rest[1..].replace('#', cas)
            )
        });
        let answers = [
            ask_real(&mut real, &real_request),
            ask_simulated(&mut simulated, client, &simulated_request),
        ];
        let [expected, found] = [0, 1].map(|side| transcripts[side].plain(key, &answers[side]));
        assert_eq!(found, expected, "request {turn}: {real_request}");
        for (_, line) in std::mem::take(&mut simulated.log) {
            let (expected, names) = (watcher.line(), ["type", "key", "status", "cmd"]);
            assert_eq!(
                fields(&line, &names),
                fields(&expected, &names),
                "request {turn}: {real_request}"
            );
        }
    }
    let listing = |text: String| {
        let mut rows: Vec<_> =
            text.lines().map(|line| fields(line, &["key"])).filter(|row| !row.is_empty()).collect();
        rows.sort();
        rows
    };
    let keys: Vec<_> = crate::common::cache::keys_on(&server.address)
        .into_iter()
        .map(|key| vec![format!("key={}", key.replace(':', "%3A"))])
        .collect();
    assert_eq!(listing(ask_simulated(&mut simulated, client, "lru_crawler metadump hash")), keys);
    for request in ["mn", "stats reset", "flush_all 100"] {
        let (stats, simulated_stats) =
            (real.stats(), ask_simulated(&mut simulated, client, "stats"));
        for name in COUNTERS {
            assert!(
                simulated_stats.contains(&format!("STAT {name} {}\r\n", stats[name])),
                "{name} is {}, before {request}: {simulated_stats}",
                stats[name]
            );
        }
        assert_eq!(real.ask(request), ask_simulated(&mut simulated, client, request).trim());
    }
}

#[test]
fn live_the_simulated_memcached_asks_for_a_password_as_the_real_one() {
    let site = Site::new();
    site.write("users", "user:secret\n");
    let server =
        memcached_with(free_address(), &["-Y", site.path("users").to_str().unwrap(), "-W"]);
    let (mut real, mut simulated) =
        (Connection::to(&server.address), Memcached::new(1, simulated::EPOCH));
    (simulated.password, simulated.refuses_watch) = (Some("user secret".into()), true);
    let client = simulated.connect();
    for request in [
        "mn",
        "stats",
        "set auth 0 0 10\r\nuser wrong",
        "set auth 0 0 11\r\nuser secret",
        "mn",
        "get auth",
        WATCH,
    ] {
        assert_eq!(real.ask(request), ask_simulated(&mut simulated, client, request).trim());
    }
}
