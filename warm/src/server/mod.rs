//! One server: its three connections, the requests that it has yet to answer, and its epoch.
//!
//! A *probe* asks for a key that nobody has, to see when its line comes back. The server's threads
//! log apart and are collected in rounds, so a line can come a round later than one from another
//! thread, and a count of dropped lines comes at the end of a round. Three probes in a row, each sent
//! after the line of the last, therefore show that all is known up to the first.

pub mod clients;
mod connection;
pub mod diagnosis;
pub mod epoch;
pub mod listing;

use std::collections::VecDeque;
use std::time::Duration;

use crate::fault::Fault;
use crate::host::{Host, Socket};
use crate::pool::{Node, OWN_PREFIX};
use crate::time::{Tick, Time, millis, seconds, tick};
use crate::wire::counters::{Activity, Counters};
use crate::wire::reply::{self, Reply, Table, excerpt};
use crate::wire::request::Request;
use crate::wire::{self, Access, Listed, LogLine};
use clients::{Clients, Sender, peers_in};
use connection::{Connection, GREETING, fault_of};
use epoch::{Epoch, Log};
use listing::Listing;

pub const SOCKETS: usize = 3;
pub const WORK: usize = 0;
pub const LOG: usize = 1;
pub const LISTING: usize = 2;
const RECONNECT_DELAY: Duration = millis(100);

/// What a request was for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Read { job: u32, side: u8 },
    Store { job: u32, side: u8 },
    Delete { job: u32, side: u8 },
    Heartbeat,
    OwnMarker,
    PeerMarker,
    Query(u32),
    Ignored,
    // The server deals with the rest itself.
    Greeting,
    Settings,
    Clients,
    Counters { log_complete_until: Tick },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Closed,
    Greeting,
    AwaitingLog,
    /// Reading its counters and clients, and finding our own requests in its log.
    Starting,
    Up,
}

/// The same for all servers.
pub struct Settings {
    pub run: String,
    pub credentials: Option<String>,
    pub timeout: Duration,
    /// The end of the last time that we ourselves stood still, which is no server's fault.
    pub stalled_until: Time,
    pub probe_interval: Duration,
    pub counters_interval: Duration,
    /// How far the log of a watched server is trusted.
    pub log: Log,
}

/// A line of the log, about a key that is not one of our own.
pub struct LoggedRequest<'a> {
    pub key: &'a [u8],
    pub access: Access,
    pub sender: Sender,
    pub descriptor: u32,
    pub order: u64,
}

pub struct Server {
    address: String,
    connections: [Connection; SOCKETS],
    pub state: State,
    /// Why it was last lost, until it is up again.
    pub fault: Option<Fault>,
    pub last_loss: Option<Tick>,
    pub log_began: Time,
    /// When the last request that it has answered was sent.
    pub alive_at: Time,
    pub wants_log: bool,
    /// Its answer to `watch`, if that was no.
    pub log_refusal: Option<String>,
    pub epoch: Epoch,
    pub clients: Clients,
    pub listing: Listing,
    pub own: Activity,
    pub round_trip: Duration,
    /// The bytes that the jobs for its keys may bring in, and their number.
    pub window: (usize, usize),
    pending: VecDeque<(Purpose, Time)>,
    last_answer: Time,
    /// When the last three probes that count were sent, and when the line of the last came.
    probes: [Time; 3],
    last_probe_line: Time,
    pub log_lag: Duration,
    /// When to probe, to read the counters, to read the clients, and to connect again.
    next_probe: Time,
    next_counters: Time,
    next_clients: Option<Time>,
    next_connect: Time,
    /// Whether they have been read since the log began.
    has_counters: bool,
}

impl Server {
    pub fn new(node: Node, address: String) -> Self {
        Self {
            address,
            connections: [WORK, LOG, LISTING]
                .map(|channel| Connection::new(Self::socket(node, channel))),
            state: State::Closed,
            fault: None,
            last_loss: None,
            log_began: Time::ZERO,
            alive_at: Time::ZERO,
            wants_log: false,
            log_refusal: None,
            epoch: Epoch::default(),
            clients: Clients::default(),
            listing: Listing::default(),
            own: Activity::default(),
            round_trip: Duration::ZERO,
            window: (0, 0),
            pending: VecDeque::new(),
            last_answer: Time::ZERO,
            probes: [Time::ZERO; 3],
            last_probe_line: Time::ZERO,
            log_lag: Duration::ZERO,
            next_probe: Time::ZERO,
            next_counters: Time::ZERO,
            next_clients: None,
            next_connect: Time::ZERO,
            has_counters: false,
        }
    }

    pub fn socket(node: Node, channel: usize) -> Socket {
        node * SOCKETS + channel
    }

    pub fn is_up(&self) -> bool {
        self.state == State::Up
    }

    pub fn is_open(&self, channel: usize) -> bool {
        !self.connections[channel].is_closed()
    }

    pub fn is_watched(&self) -> bool {
        self.wants_log && self.log_refusal.is_none()
    }

    /// How far behind the log is, or at least must be, since the last probe has not come back.
    pub fn lag(&self, now: Time) -> Duration {
        let silence = now.saturating_sub(self.last_probe_line + millis(500));
        if self.is_watched() { self.log_lag.max(silence) } else { Duration::ZERO }
    }

    pub fn ask(&mut self, purpose: Purpose, request: Request, now: Time) {
        request.write(&mut self.connections[WORK].output);
        self.pending.push_back((purpose, now));
    }

    pub fn flush(&mut self, host: &mut impl Host) {
        self.connections.iter_mut().for_each(|connection| connection.flush(host));
    }

    fn open(&mut self, channel: usize, host: &mut impl Host, settings: &Settings) {
        self.connections[channel].open(host, &self.address, settings.credentials.is_some());
    }

    /// Gives up its connections, and returns the requests that now get no answer.
    pub fn close(&mut self, host: &mut impl Host, fault: Option<Fault>, now: Time) -> Vec<Purpose> {
        self.connections.iter_mut().for_each(|connection| connection.close(host));
        (self.state, self.fault, self.next_connect) = (State::Closed, fault, now + RECONNECT_DELAY);
        self.last_loss = Some(tick(now));
        self.clients.abandon_own();
        self.listing.attempt = None;
        self.pending.drain(..).map(|(purpose, _)| purpose).collect()
    }

    /// Does what is due by the clock.
    pub fn run_timers(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        now: Time,
    ) -> Result<(), Fault> {
        let is_overdue =
            |since: Time| now.saturating_sub(since.max(settings.stalled_until)) > settings.timeout;
        if self.pending.front().is_some_and(|oldest| is_overdue(oldest.1.max(self.last_answer))) {
            return Err(Fault::Silent);
        }
        match self.state {
            State::Closed if now >= self.next_connect => {
                self.open(WORK, host, settings);
                self.ask(Purpose::Greeting, Request::Text(GREETING), now);
                self.state = State::Greeting;
            }
            State::AwaitingLog if is_overdue(self.last_answer) => return Err(Fault::Silent),
            State::Closed | State::Greeting | State::AwaitingLog => {}
            _ if self.is_watched() && is_overdue(self.last_probe_line) => {
                return Err(if self.pending.len() > 10 { Fault::Silent } else { Fault::LogSilent });
            }
            State::Starting | State::Up => self.poll(settings, now),
        }
        let Some(attempt) = &mut self.listing.attempt else { return Ok(()) };
        if attempt.retry_at.take_if(|time| *time <= now).is_some() {
            self.connections[LISTING].output.extend(listing::COMMAND);
        }
        if is_overdue(attempt.last_data) { Err(Fault::Silent) } else { Ok(()) }
    }

    fn poll(&mut self, settings: &Settings, now: Time) {
        if self.is_watched() && now >= self.next_probe {
            self.next_probe = now + settings.probe_interval;
            let key = format!("{OWN_PREFIX}probe:{}:{}", settings.run, now.as_micros());
            self.ask(Purpose::Ignored, Request::Get { key: key.as_bytes(), is_use: false }, now);
        }
        if now >= self.next_counters {
            // Its answer sets the next time.
            self.next_counters = Time::MAX;
            let log_complete_until = tick(if self.is_watched() { self.probes[0] } else { now }) - 1;
            self.ask(Purpose::Counters { log_complete_until }, Request::Text("stats\r\n"), now);
        }
        if self.next_clients.take_if(|time| *time <= now).is_some() {
            self.ask(Purpose::Clients, Request::Text("stats conns\r\n"), now);
        }
    }

    pub fn receive(
        &mut self,
        channel: usize,
        host: &mut impl Host,
        settings: &Settings,
    ) -> Result<(), Fault> {
        self.connections[channel].receive(host, settings.credentials.as_deref())
    }

    /// Moves the replies that have arrived to `replies`, but for those that concern only this server.
    pub fn take_replies(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        now: Time,
        replies: &mut Vec<(Purpose, Reply)>,
    ) -> Result<(), Fault> {
        let mut taken = 0;
        while let Some((reply, length)) = reply::parse(&self.connections[WORK].input[taken..]) {
            (taken, self.last_answer) = (taken + length, now);
            let (purpose, sent) = match (self.pending.front().copied(), &reply) {
                (
                    Some((Purpose::Greeting | Purpose::Settings, _)),
                    Reply::Other(answer) | Reply::Refused(answer),
                ) if answer == "ERROR" || answer.starts_with("SERVER_ERROR") => {
                    return Err(Fault::Proxy);
                }
                (_, Reply::Other(answer)) => return Err(fault_of(answer)),
                (None, _) => return Err(Fault::Unexpected("an answer to nothing".into())),
                (Some(oldest), _) => oldest,
            };
            self.pending.pop_front();
            self.alive_at = sent;
            self.count_own(purpose, &reply);
            match (purpose, reply) {
                (Purpose::Greeting, Reply::Table(table)) => {
                    check_kind(&table)?;
                    self.ask(Purpose::Settings, Request::Text("stats settings\r\n"), now);
                }
                (Purpose::Settings, Reply::Table(table)) => {
                    check_settings(&table)?;
                    self.round_trip = now - sent;
                    match self.wants_log {
                        true => self.watch(host, settings, now),
                        false => self.start(settings, now),
                    }
                }
                (Purpose::Clients, Reply::Table(table)) => {
                    self.clients.read(peers_in(&table), tick(now));
                    self.next_clients = self.clients.has_abandoned().then_some(now + seconds(2));
                }
                (Purpose::Counters { log_complete_until }, Reply::Table(table)) => {
                    self.read_counters(&table, log_complete_until, settings, now)?;
                }
                (
                    Purpose::Greeting
                    | Purpose::Settings
                    | Purpose::Clients
                    | Purpose::Counters { .. },
                    _,
                ) => {
                    return Err(Fault::Proxy);
                }
                (Purpose::Ignored, _) => {}
                (_, reply) => replies.push((purpose, reply)),
            }
        }
        self.connections[WORK].input.drain(..taken);
        Ok(())
    }

    fn count_own(&mut self, purpose: Purpose, reply: &Reply) {
        match (purpose, reply) {
            (_, Reply::Refused(_)) => {}
            (Purpose::Store { .. } | Purpose::Heartbeat, _) => self.own.writes += 1,
            (Purpose::Delete { .. }, reply) => {
                self.own.deletes += 1;
                self.own.missed_deletes += u64::from(!matches!(reply, Reply::Done(_)));
            }
            _ => {}
        }
    }

    /// Opens its log, now and after each loss.
    pub fn watch(&mut self, host: &mut impl Host, settings: &Settings, now: Time) {
        (self.state, self.wants_log, self.log_refusal) = (State::AwaitingLog, true, None);
        self.last_answer = now;
        self.open(LOG, host, settings);
        self.connections[LOG].output.extend(b"watch fetchers mutations connevents\r\n");
    }

    /// After the intervals have been shortened.
    pub fn probe_faster(&mut self, now: Time) {
        self.next_probe = now;
        if self.next_counters != Time::MAX {
            self.next_counters = now;
        }
    }

    /// The log has begun, if there is one, so the counters that we now read leave no time uncovered.
    fn start(&mut self, settings: &Settings, now: Time) {
        (self.state, self.probes, self.last_probe_line) = (State::Starting, [now; 3], now);
        (self.next_probe, self.next_counters, self.log_began) = (now, now, now);
        self.has_counters = false;
        self.epoch.end();
        // An answer that is on its way tells of the time before the log began.
        for (purpose, _) in
            self.pending.iter_mut().filter(|it| matches!(it.0, Purpose::Counters { .. }))
        {
            *purpose = Purpose::Ignored;
        }
        self.ask(Purpose::Clients, Request::Text("stats conns\r\n"), now);
        self.poll(settings, now);
    }

    fn read_counters(
        &mut self,
        table: &Table,
        log_complete_until: Tick,
        settings: &Settings,
        now: Time,
    ) -> Result<(), Fault> {
        let counters = Counters::parse(table).ok_or(Fault::Proxy)?.without(self.own);
        if counters.lines_dropped != self.epoch.counters().lines_dropped {
            // One of them may have told of a new connection.
            self.next_clients.get_or_insert(now + seconds(2));
        }
        if self.log_refusal.is_some() {
            // `md … I` moves no counter, so only a sweep finds it.
            self.epoch.end();
        }
        let log = if self.is_watched() { settings.log } else { Log::Unwatched };
        self.epoch.read(counters, log, log_complete_until, tick(now));
        self.clients.note_heard(self.epoch.log_complete_until);
        self.next_counters = now + settings.counters_interval;
        if self.listing.attempt.is_none() && !self.listing.is_needed(self.epoch.last_gap) {
            self.listing.known_until = self.listing.known_until.max(self.epoch.log_complete_until);
        }
        self.has_counters = true;
        self.mark_up_if_started();
        Ok(())
    }

    fn mark_up_if_started(&mut self) {
        if self.state == State::Starting
            && self.has_counters
            && (!self.is_watched() || self.clients.knows_own())
        {
            (self.state, self.fault) = (State::Up, None);
        }
    }

    /// The whole lines of the log that have arrived. Each is then for `interpret`.
    pub fn read_log(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        now: Time,
        lines: &mut Vec<u8>,
    ) {
        if self.state == State::AwaitingLog
            && let Some((answer, length)) = reply::line(&self.connections[LOG].input)
        {
            self.log_refusal = (answer != b"OK").then(|| excerpt(answer));
            self.connections[LOG].input.drain(..length);
            if self.log_refusal.is_some() {
                self.connections[LOG].close(host);
            }
            self.start(settings, now);
        }
        let input = &mut self.connections[LOG].input;
        let whole = memchr::memrchr(b'\n', input).map_or(0, |end| end + 1);
        lines.extend_from_slice(&input[..whole]);
        input.drain(..whole);
    }

    pub fn interpret<'a>(
        &mut self,
        line: &'a LogLine,
        settings: &Settings,
        now: Time,
    ) -> Option<LoggedRequest<'a>> {
        match *line {
            LogLine::Request { order, ref key, access, from: Some(descriptor) } => {
                if let Some(name) = key.strip_prefix(OWN_PREFIX.as_bytes()) {
                    let name = name.strip_prefix(b"probe:")?;
                    self.note_probe(name, (descriptor, order), settings, now);
                    return None;
                }
                let sender = self.clients.sender(descriptor);
                return Some(LoggedRequest { key, access, sender, descriptor, order });
            }
            LogLine::Connected { descriptor, host, port } => {
                self.clients.note_connected(descriptor, host, port, tick(now))
            }
            LogLine::Skipped => {
                self.epoch.last_drop = tick(now);
                self.next_clients.get_or_insert(now + seconds(2));
                self.epoch.end();
            }
            _ => {}
        }
        None
    }

    fn note_probe(
        &mut self,
        name: &[u8],
        (descriptor, order): (u32, u64),
        settings: &Settings,
        now: Time,
    ) {
        let sent = name
            .strip_prefix(settings.run.as_bytes())
            .and_then(|rest| wire::number(rest.get(1..)?));
        // One from before this connection began came by one that we have given up.
        let Some(sent) =
            sent.map(Time::from_micros).filter(|&sent| sent + millis(1) > self.probes[0])
        else {
            return self.clients.note_other_warm(descriptor);
        };
        self.clients.note_own(descriptor, order);
        self.mark_up_if_started();
        self.log_lag = now.saturating_sub(sent);
        if sent >= self.last_probe_line || self.probes[0] == self.probes[2] {
            self.probes = [self.probes[1], self.probes[2], sent];
            self.last_probe_line = now;
        }
    }

    pub fn begin_listing(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        is_repeat: bool,
        now: Time,
    ) {
        self.connections[LISTING].close(host);
        self.open(LISTING, host, settings);
        self.connections[LISTING].output.extend(listing::COMMAND);
        self.listing.begin(self.epoch.counters(), is_repeat, now);
    }

    /// Shows `visit` the items that have arrived. At the end, returns whether the listing was whole;
    /// if not, it has begun again.
    pub fn take_listed(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        now: Time,
        mut visit: impl FnMut(&Listed),
    ) -> Result<Option<bool>, Fault> {
        let (Some(attempt), mut taken) = (&mut self.listing.attempt, 0) else { return Ok(None) };
        let input = &mut self.connections[LISTING].input;
        attempt.note_data(now);
        while let Some((line, length)) = reply::line(&input[taken..]) {
            taken += length;
            if let Some(item) = wire::listed(line) {
                attempt.count += 1;
                visit(&item);
            } else if line == b"END" {
                self.connections[LISTING].close(host);
                let is_whole = self.listing.end(&self.epoch.counters(), now);
                if !is_whole {
                    self.begin_listing(host, settings, true, now);
                }
                return Ok(Some(is_whole));
            } else if line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked") {
                if now - attempt.began > settings.timeout {
                    return Err(Fault::CrawlerBusy);
                }
                attempt.retry_at = Some(now + millis(20));
            } else if line != b"OK" {
                let answer = excerpt(line);
                let is_refusal = answer == "ERROR"
                    || ["crawler", "not allowed"].iter().any(|it| answer.contains(it));
                return Err(if is_refusal { Fault::NoListing } else { fault_of(&answer) });
            }
        }
        input.drain(..taken);
        Ok(None)
    }
}

fn check_kind(stats: &Table) -> Result<(), Fault> {
    let is_proxy = stats.rows().any(|(name, _)| name.starts_with("proxy_"));
    match Counters::parse(stats) {
        Some(counters) if !is_proxy && counters.version < wire::OLDEST => {
            Err(Fault::TooOld(counters.version))
        }
        Some(_) if !is_proxy => Ok(()),
        _ => Err(Fault::Proxy),
    }
}

fn check_settings(settings: &Table) -> Result<(), Fault> {
    let is_off = |name: &str| settings.get(name) == Some("no");
    match () {
        () if is_off("cas_enabled") => Err(Fault::NoCas),
        () if is_off("lru_crawler") || is_off("dump_enabled") => Err(Fault::NoListing),
        () => Ok(()),
    }
}
