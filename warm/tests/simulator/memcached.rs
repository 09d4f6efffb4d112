//! A memcached in memory, from bytes to bytes. tests/quick/warm/conformance.rs holds it to the real one.

use std::collections::BTreeMap;
use std::fmt::{self, Write as _};
use std::io::Write as _;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

pub const EPOCH: u64 = 1_800_000_000;

#[derive(Clone, Default)]
pub struct Item {
    pub value: Vec<u8>,
    pub flags: u64,
    /// In seconds; 0 for never.
    pub expires: u64,
    pub cas: u64,
    pub is_binary: bool,
    pub is_stale: bool,
    pub has_sent_token: bool,
    stored_at: u64,
    last_use: u64,
}

#[derive(Default)]
pub struct Counters {
    sets: u64,
    touches: u64,
    incr_hits: u64,
    incr_misses: u64,
    delete_hits: u64,
    delete_misses: u64,
    cas_hits: u64,
    flushes: u64,
    pub evictions: u64,
    expired: u64,
    stored: u64,
    bytes_read: u64,
    connections: u64,
    too_large: u64,
    pub lines_dropped: u64,
}

#[derive(Default)]
pub struct Memcached {
    rescues: u64,
    /// `ms` refuses the longer values of the clients' keys.
    pub has_small_items: bool,
    pub pid: u64,
    pub started: u64,
    /// Its clock, in seconds.
    pub now: u64,
    microseconds: u64,
    /// From this second on, its log's clock is out by so many seconds. Lifetimes use another clock.
    pub clock_step: Option<(u64, i64)>,
    /// As with `-F`.
    pub refuses_flush: bool,
    /// As with `-o meta_response_old`.
    pub says_ok: bool,
    /// Another crawl runs until this second.
    pub crawler_busy_until: u64,
    /// A listing is being made, which has sent nothing yet.
    pub is_crawling: bool,
    pub items: BTreeMap<Vec<u8>, Item>,
    /// How many items it holds before it evicts.
    pub capacity: Option<usize>,
    pub password: Option<String>,
    pub refuses_watch: bool,
    /// It listens on a Unix socket, where a connection has no address.
    pub is_unix: bool,
    /// The next listing leaves out so many of its last items.
    pub listing_cut: usize,
    pub was_listing_cut: bool,
    pub listings: usize,
    pub counters: Counters,
    /// Each open connection's port, and whether it has logged in.
    pub connections: BTreeMap<u32, (u32, bool)>,
    pub watchers: Vec<u32>,
    /// The lines that have not gone to the watchers yet, with their connections.
    pub log: Vec<(u32, String)>,
    /// The keys whose items were changed, and evicted, since someone last took these.
    pub changed: Vec<Vec<u8>>,
    pub evicted: Vec<Vec<u8>>,
    /// A delayed flush takes all that is stored up to the end of this second.
    flush_at: Option<u64>,
    last_cas: u64,
    last_line: u64,
    last_port: u32,
    uses: u64,
}

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'~').remove(b'-').remove(b'.').remove(b'_');

/// A key as the log and the listing give it.
fn escaped(key: &[u8]) -> impl fmt::Display {
    percent_encode(key, ESCAPED)
}

impl Memcached {
    pub fn new(pid: u64, now: u64) -> Self {
        Self { pid, started: now - 2, now, last_port: 1000 * pid as u32, ..Self::default() }
    }

    pub fn connect(&mut self) -> u32 {
        let descriptor = (20..).find(|free| !self.connections.contains_key(free)).unwrap();
        (self.last_port, self.counters.connections) =
            (self.last_port + 1, self.counters.connections + 1);
        self.connections.insert(descriptor, (self.last_port, self.password.is_none()));
        let peer = match self.is_unix {
            true => "rip=unix rport=0 transport=local".to_owned(),
            false => format!("rip=127.0.0.1 rport={} transport=tcp", self.last_port),
        };
        self.note(descriptor, format_args!("conn_new {peer} cfd={descriptor}"));
        descriptor
    }

    pub fn disconnect(&mut self, descriptor: u32) {
        self.connections.remove(&descriptor);
        let peer = "rip=127.0.0.1 rport=0 transport=tcp";
        self.note(descriptor, format_args!("conn_close {peer} reason=normal cfd={descriptor}"));
        self.watchers.retain(|&watcher| watcher != descriptor);
    }

    /// Returns whether a delayed flush has just taken items.
    pub fn set_clock(&mut self, milliseconds: u64) -> bool {
        let now = milliseconds / 1000;
        self.now = now;
        self.microseconds = milliseconds % 1000 * 1000;
        let has_flushed = self.flush_at.is_some_and(|time| time <= now) && !self.items.is_empty();
        self.flush_at.take_if(|time| *time < now);
        if has_flushed {
            self.items.clear();
        }
        has_flushed
    }

    fn note(&mut self, descriptor: u32, event: fmt::Arguments) {
        if self.watchers.is_empty() {
            return;
        }
        self.last_line += 1;
        let step = self.clock_step.filter(|&(from, _)| self.now >= from);
        let now = self.now.saturating_add_signed(step.map_or(0, |(_, seconds)| seconds));
        let Self { microseconds, last_line, .. } = self;
        let mut line = String::with_capacity(160);
        writeln!(line, "ts={now}.{microseconds} gid={last_line} type={event}").unwrap();
        self.log.push((descriptor, line));
    }

    /// With no trace.
    pub fn peek(&self, key: &[u8]) -> Option<&Item> {
        self.items.get(key).filter(|item| item.expires == 0 || item.expires > self.now)
    }

    fn find(&mut self, from: u32, key: &[u8], is_use: bool) -> Option<&mut Item> {
        let expires = self.items.get(key).map(|item| item.expires);
        let mut status = if expires.is_some() { "found" } else { "not_found" };
        if expires.is_some_and(|expires| (1..=self.now).contains(&expires)) {
            self.items.remove(key);
            (status, self.counters.expired) = ("expired", self.counters.expired + 1);
        }
        let name = escaped(key);
        self.note(
            from,
            format_args!("item_get key={name} status={status} clsid=1 cfd={from} size=1"),
        );
        self.uses += 1;
        expires?;
        let item = self.items.get_mut(key)?;
        item.last_use = if is_use { self.uses } else { item.last_use };
        Some(item)
    }

    fn next_cas(&mut self) -> u64 {
        self.last_cas += 1;
        self.last_cas
    }

    /// As a server before 1.6.24 does when it moves items in memory.
    pub fn renumber(&mut self, key: &[u8]) {
        self.rescues += 1;
        let cas = self.next_cas();
        self.items.entry(key.into()).and_modify(|item| item.cas = cas);
    }

    pub fn evict_oldest(&mut self) {
        if let Some(key) =
            self.items.iter().min_by_key(|(_, item)| item.last_use).map(|(key, _)| key.clone())
        {
            self.evict(key);
        }
    }

    pub fn evict(&mut self, key: Vec<u8>) {
        self.items.remove(&key);
        self.counters.evictions += 1;
        self.evicted.push(key);
    }

    fn expiry(&self, sent: u64) -> u64 {
        if sent == 0 || sent > 30 * 86400 { sent } else { self.now + sent }
    }

    /// Returns the status of its log line.
    fn store(
        &mut self,
        from: u32,
        key: &[u8],
        mut item: Item,
        command: &str,
        over: Option<u64>,
    ) -> &'static str {
        self.counters.sets += 1;
        let present = self.find(from, key, false).cloned();
        let status = match (command, &present) {
            ("add", Some(_)) | ("append", None) => "not_stored",
            ("cas", None) => "not_found",
            ("cas", Some(present)) if Some(present.cas) != over => "exists",
            _ => "stored",
        };
        if status == "stored" {
            if let ("append", Some(present)) = (command, &present) {
                item = Item {
                    value: [&present.value[..], &item.value].concat(),
                    cas: 0,
                    is_binary: false,
                    is_stale: false,
                    has_sent_token: false,
                    ..present.clone()
                };
            }
            while present.is_none() && self.capacity.is_some_and(|most| self.items.len() >= most) {
                self.evict_oldest();
            }
            item.cas = if item.cas == 0 { self.next_cas() } else { item.cas };
            (item.stored_at, item.last_use) = (self.now, self.uses);
            self.items.insert(key.into(), item);
            self.changed.push(key.into());
            self.counters.stored += 1;
            self.counters.cas_hits += u64::from(command == "cas");
        }
        let name = escaped(key);
        self.note(from, format_args!("item_store key={name} status={status} cmd={command} ttl=0 clsid=1 cfd={from} size=1"));
        status
    }

    /// Answers the whole requests in `input`, and removes them.
    pub fn serve(&mut self, from: u32, input: &mut Vec<u8>) -> Vec<u8> {
        let (mut out, mut taken) = (Vec::with_capacity(256), 0);
        while let Some(end) = input[taken..].iter().position(|&byte| byte == b'\n') {
            let line = std::str::from_utf8(&input[taken..taken + end]).unwrap_or("?");
            let mut words = Vec::with_capacity(12);
            words.extend(line.trim_end().split([' ']));
            let length = match words[0] {
                "ms" => words[2].parse::<usize>().expect(line) + 2,
                "set" | "add" | "append" => words[4].parse::<usize>().expect(line) + 2,
                _ => 0,
            };
            let Some(data) = input.get(taken + end + 1..taken + end + 1 + length) else { break };
            let start = out.len();
            self.answer(from, &words, &data[..length.saturating_sub(2)], &mut out);
            if self.says_ok && out[start..].starts_with(b"HD") {
                out[start..start + 2].copy_from_slice(b"OK");
            }
            out.extend(b"\r\n");
            taken += end + 1 + length;
        }
        self.counters.bytes_read += taken as u64;
        input.drain(..taken);
        out
    }

    fn answer(&mut self, from: u32, words: &[&str], data: &[u8], out: &mut Vec<u8>) {
        let number = |place: usize| words.get(place).map_or(0, |word| word.parse::<u64>().unwrap());
        let key = words.get(1).unwrap_or(&"").as_bytes();
        let is_logged_in = &mut self.connections.get_mut(&from).unwrap().1;
        let text = match words {
            ["set", ..] if !*is_logged_in => {
                *is_logged_in =
                    self.password.as_ref().is_some_and(|password| password.as_bytes() == data);
                if *is_logged_in { "STORED" } else { "CLIENT_ERROR authentication failure" }.into()
            }
            _ if !*is_logged_in => "CLIENT_ERROR unauthenticated".into(),
            ["mg" | "ms" | "md", ..] => return self.answer_meta(from, words, data, out),
            ["mn"] => "MN".into(),
            ["get", _] => match self.find(from, key, true) {
                Some(item) => format!(
                    "VALUE {} {} {}\r\n{}\r\nEND",
                    words[1],
                    item.flags,
                    item.value.len(),
                    String::from_utf8_lossy(&item.value)
                ),
                None => "END".into(),
            },
            [command @ ("set" | "add" | "append"), ..] => {
                let item = Item {
                    value: data.into(),
                    flags: number(2),
                    expires: self.expiry(number(3)),
                    ..Item::default()
                };
                self.store(from, key, item, command, None).to_uppercase()
            }
            ["delete", _] => {
                if self.delete(from, key, None) == "HD" { "DELETED" } else { "NOT_FOUND" }.into()
            }
            ["touch", ..] => {
                let expires = self.expiry(number(2));
                self.counters.touches += 1;
                self.find(from, key, true)
                    .map(|item| item.expires = expires)
                    .map_or("NOT_FOUND", |()| "TOUCHED")
                    .into()
            }
            ["incr", ..] => match self
                .find(from, key, false)
                .map(|item| String::from_utf8_lossy(&item.value).trim().parse::<u64>())
            {
                None => {
                    self.counters.incr_misses += 1;
                    "NOT_FOUND".into()
                }
                Some(Err(_)) => {
                    "CLIENT_ERROR cannot increment or decrement non-numeric value".into()
                }
                Some(Ok(count)) => {
                    let (cas, text) = (self.next_cas(), (count + number(2)).to_string());
                    self.counters.incr_hits += 1;
                    self.items
                        .entry(key.into())
                        .and_modify(|item| (item.value, item.cas) = (text.clone().into(), cas));
                    text
                }
            },
            ["flush_all", ..] if self.refuses_flush => {
                self.counters.flushes += 1;
                "CLIENT_ERROR flush_all not allowed".into()
            }
            ["flush_all", ..] => {
                self.counters.flushes += 1;
                self.flush_at = number(1).checked_sub(1).map(|delay| self.now + delay);
                if self.flush_at.is_none() {
                    self.items.clear();
                }
                "OK".into()
            }
            ["watch", ..] if self.refuses_watch => "CLIENT_ERROR watch commands not allowed".into(),
            ["watch", ..] if self.watchers.len() == 20 => {
                "WATCHER_TOO_MANY log watcher limit reached".into()
            }
            ["watch", ..] => {
                self.watchers.push(from);
                "OK".into()
            }
            ["lru_crawler", ..] if self.now < self.crawler_busy_until => {
                "BUSY currently processing crawler request".into()
            }
            ["lru_crawler", "metadump", "hash"] => self.listing(),
            ["stats", "reset"] => {
                self.counters = Counters::default();
                "RESET".into()
            }
            ["stats"] => self.stats(),
            ["stats", "conns"] => {
                let row = |(descriptor, (port, _)): (&u32, &(u32, bool))| match self.is_unix {
                    true => format!("STAT {descriptor}:addr ?:<AF 0>\r\n"),
                    false => format!("STAT {descriptor}:addr tcp:127.0.0.1:{port}\r\n"),
                };
                self.connections.iter().map(row).collect::<String>() + "END"
            }
            ["stats", _] => format!(
                "STAT maxbytes 67108864\r\nSTAT growth_factor 1.25\r\nSTAT cas_enabled yes\r\nSTAT flush_enabled {}\r\nEND",
                if self.refuses_flush { "no" } else { "yes" }
            ),
            _ => "ERROR".to_owned(),
        };
        out.extend(text.as_bytes());
    }

    fn delete(&mut self, from: u32, key: &[u8], cas: Option<u64>) -> &'static str {
        let answer = match self.find(from, key, false) {
            None => "NF",
            Some(item) if cas.is_some_and(|cas| cas != item.cas) => "EX",
            Some(_) => "HD",
        };
        *if answer == "HD" {
            &mut self.counters.delete_hits
        } else {
            &mut self.counters.delete_misses
        } += 1;
        if answer == "HD" {
            self.items.remove(key);
            self.changed.push(key.into());
        }
        answer
    }

    fn answer_meta(&mut self, from: u32, words: &[&str], data: &[u8], out: &mut Vec<u8>) {
        let flags = &words[if words[0] == "ms" { 3 } else { 2 }..];
        let has = |flag: &str| flags.contains(&flag);
        let number = |letter: char| {
            flags.iter().find_map(|flag| flag.strip_prefix(letter)?.parse::<u64>().ok())
        };
        let key = if has("b") { BASE64.decode(words[1]).unwrap() } else { words[1].into() };
        let now = self.now;
        match words[0] {
            "ms" if self.has_small_items && data.len() > 3 && !key.starts_with(b"ketama") => {
                self.counters.too_large += 1;
                // 1.6.18 logs no connection for it, and drops the item that was there.
                let name = escaped(&key);
                self.note(
                    from,
                    format_args!(
                        "item_store key={name} status=too_large cmd=set ttl=0 clsid=72 cfd=0 size=0"
                    ),
                );
                if self.find(from, &key, false).is_some() {
                    self.items.remove(&key[..]);
                    self.evicted.push(key.to_vec());
                }
                out.extend(b"SERVER_ERROR object too large for cache");
            }
            "ms" => {
                let (flags, expires, cas) = (
                    number('F').unwrap_or(0),
                    self.expiry(number('T').unwrap_or(0)),
                    number('E').unwrap_or(0),
                );
                let item = Item {
                    value: data.into(),
                    flags,
                    expires,
                    cas,
                    is_binary: has("b"),
                    ..Item::default()
                };
                let command = if has("ME") {
                    "add"
                } else if number('C').is_some() {
                    "cas"
                } else {
                    "set"
                };
                match self.store(from, &key, item, command, number('C')) {
                    "stored" if has("c") => write!(out, "HD c{}", self.items[&key].cas),
                    "stored" => write!(out, "HD"),
                    failure => {
                        let code = [("exists", "EX"), ("not_found", "NF")]
                            .into_iter()
                            .find(|it| it.0 == failure)
                            .map_or("NS", |it| it.1);
                        write!(out, "{code}{}", if has("c") { " c0" } else { "" })
                    }
                }
                .unwrap();
            }
            "md" if (has("I") || has("x"))
                && self
                    .peek(&key)
                    .is_some_and(|item| number('C').is_none_or(|cas| cas == item.cas)) =>
            {
                let cas = self.find(from, &key, false).unwrap().cas;
                if has("I") {
                    let (cas, item) = (self.next_cas(), self.items.get_mut(&key).unwrap());
                    item.is_stale = true;
                    item.has_sent_token = false;
                    item.cas = cas;
                    item.expires = number('T').map_or(item.expires, |left| now + left);
                } else {
                    // It is logged as a store, and counted as a delete.
                    self.store(from, &key, Item { cas, ..Item::default() }, "set", None);
                    self.counters.sets -= 1;
                    self.counters.delete_hits += 1;
                }
                out.extend(b"HD");
            }
            "md" => out.extend(self.delete(from, &key, number('C')).as_bytes()),
            _ => {
                let Some(item) = self.find(from, &key, !has("u")) else {
                    return write!(
                        out,
                        "EN{}",
                        if has("k") { format!(" k{}", words[1]) } else { String::new() }
                    )
                    .unwrap();
                };
                let has_value = has("v");
                match has_value {
                    true => write!(out, "VA {}", item.value.len()).unwrap(),
                    false => out.extend(b"HD"),
                }
                for flag in flags {
                    match *flag {
                        "f" => write!(out, " f{}", item.flags),
                        "c" => write!(out, " c{}", item.cas),
                        "t" if item.expires == 0 => write!(out, " t-1"),
                        "t" => write!(out, " t{}", item.expires - now),
                        "k" if item.is_binary => write!(out, " k{} b", BASE64.encode(&key)),
                        "k" => write!(out, " k{}", words[1]),
                        _ => Ok(()),
                    }
                    .unwrap();
                }
                let is_due =
                    number('R').is_some_and(|soon| item.expires != 0 && item.expires < now + soon);
                let wins = !item.has_sent_token && (item.is_stale || is_due);
                for (flag, _) in [(" Z", item.has_sent_token), (" X", item.is_stale), (" W", wins)]
                    .into_iter()
                    .filter(|it| it.1)
                {
                    out.extend(flag.as_bytes());
                }
                item.has_sent_token |= wins;
                if has_value {
                    out.extend(b"\r\n");
                    out.extend(&item.value);
                }
            }
        }
    }

    fn listing(&mut self) -> String {
        self.listings += 1;
        // A real one is cut only after a stall. Without that sign, two in a row look like expired items.
        let cut = std::mem::take(&mut self.listing_cut) * usize::from(!self.was_listing_cut);
        self.was_listing_cut = cut > 0;
        let count = self.items.len().saturating_sub(cut);
        let live = self.items.iter().take(count).filter(|(key, _)| self.peek(key).is_some());
        let row = |(key, item): (&Vec<u8>, &Item)| {
            let expires = if item.expires == 0 { -1 } else { item.expires as i64 };
            format!(
                "key={} exp={expires} la={} cas={} fetch=no cls=1 size={}\n",
                escaped(key),
                item.stored_at,
                item.cas,
                59 + key.len() + item.value.len()
            )
        };
        live.map(row).collect::<String>() + "END"
    }

    fn stats(&self) -> String {
        let Counters {
            sets,
            touches,
            incr_hits,
            incr_misses,
            delete_hits,
            delete_misses,
            cas_hits,
            flushes,
            evictions,
            expired,
            stored,
            bytes_read,
            connections,
            too_large,
            lines_dropped,
        } = self.counters;
        let (pid, now, uptime, items) =
            (self.pid, self.now, self.now - self.started, self.items.len());
        let crawls = u8::from(self.is_crawling);
        // Only older versions renumber items.
        let (rescues, version) = (self.rescues, if self.rescues > 0 { "1.6.18" } else { "1.6.45" });
        format!(
            "STAT pid {pid}\r\nSTAT uptime {uptime}\r\nSTAT time {now}\r\nSTAT version {version}\r\nSTAT slab_reassign_rescues {rescues}\r\nSTAT total_connections {connections}\r\n\
             STAT cmd_set {sets}\r\nSTAT cmd_flush {flushes}\r\nSTAT cmd_touch {touches}\r\nSTAT get_expired {expired}\r\n\
             STAT delete_misses {delete_misses}\r\nSTAT delete_hits {delete_hits}\r\nSTAT incr_hits {incr_hits}\r\nSTAT incr_misses {incr_misses}\r\nSTAT cas_hits {cas_hits}\r\n\
             STAT bytes_read {bytes_read}\r\nSTAT log_worker_dropped {lines_dropped}\r\nSTAT curr_items {items}\r\n\
             STAT store_too_large {too_large}\r\nSTAT lru_crawler_running {crawls}\r\nSTAT total_items {stored}\r\nSTAT evictions {evictions}\r\nEND"
        )
    }
}
