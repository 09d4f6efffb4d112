//! One server: its three connections, the requests that it has yet to answer, and its log.

mod checks;
pub mod clients;
mod clock;
mod connection;
pub mod diagnosis;
pub mod doubts;
pub mod epoch;
pub mod listing;
mod probes;

use std::collections::VecDeque;
use std::time::Duration;

use crate::fault::Fault;
use crate::host::{Host, Socket};
use crate::pool::Node;
use crate::side::Side;
use crate::time::{Span, Time, millis, seconds, tick};
use crate::wire::counters::{Activity, Counters};
use crate::wire::reply::{self, Reply, Table, excerpt};
use crate::wire::request::Request;
use crate::wire::{self, Access, LogLine};
use checks::{check_kind, check_settings, table_in};
use clients::{Clients, ConnectionId, Sender, peers_in};
use clock::Clock;
use connection::{Connection, GREETING, fault_of};
use epoch::{Epoch, Log};
use listing::{Listing, Outcome};
use probes::Probes;

pub const SOCKETS: usize = 3;
pub const WORK: usize = 0;
pub const LOG: usize = 1;
pub const LISTING: usize = 2;
const RECONNECT_DELAY: Duration = millis(100);
const PROMPT_READING: Duration = millis(100);
/// The list of connections is long on a busy server, so it is read no more often than this.
const CLIENTS_INTERVAL: Duration = seconds(2);

/// What a request was for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Read { job: u32, side: Side },
    ReadMarker { job: u32, side: Side },
    Store { job: u32, side: Side },
    Delete { job: u32, side: Side },
    Heartbeat,
    OwnMarker,
    PeerMarker,
    Query(usize),
    Ignored,
    // The server deals with the rest itself.
    Greeting,
    Settings,
    Clients,
    Counters { log_complete_until: Time },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Closed,
    Greeting,
    AwaitingLog,
    /// Reading its counters for the first time since its log began.
    AwaitingCounters,
    /// Finding our own requests in its log.
    AwaitingProbe,
    Up,
}

/// Whether we read its log.
#[derive(Clone, Debug, PartialEq)]
pub enum Watch {
    Unwanted,
    Wanted,
    /// With its answer to `watch`.
    Refused(String),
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

/// A line of the log about a key.
pub struct LoggedRequest<'a> {
    pub key: &'a [u8],
    pub access: Access,
    pub sender: Sender,
    pub descriptor: u32,
    /// `None` if it has closed.
    pub connection: Option<ConnectionId>,
    pub order: u64,
    pub time: Span,
}

/// When each thing is next to be done.
#[derive(Default)]
struct Due {
    connect: Time,
    probe: Time,
    /// `None` while a reading is on its way.
    counters: Option<Time>,
    clients: Option<Time>,
}

pub struct Server {
    address: String,
    connections: [Connection; SOCKETS],
    state: State,
    /// Why it was last lost, until it is up again.
    fault: Option<Fault>,
    last_loss: Option<Time>,
    watch: Watch,
    /// With `-F`, a refused `flush_all` still raises its counter.
    can_flush: bool,
    /// The requests that have no answer yet, with when each was sent.
    pending: VecDeque<(Purpose, Time)>,
    last_answer: Time,
    /// When the last request that it has answered was sent.
    alive_at: Time,
    /// When its counters last said that its crawler is at work.
    crawling_at: Time,
    round_trip: Duration,
    own: Activity,
    due: Due,
    probes: Probes,
    clock: Clock,
    epoch: Epoch,
    clients: Clients,
    listing: Listing,
}

impl Server {
    pub fn new(node: Node, address: String) -> Self {
        let socket = |channel: usize| -> Socket { node * SOCKETS + channel };
        Self {
            address,
            connections: [WORK, LOG, LISTING].map(|channel| Connection::new(socket(channel))),
            state: State::Closed,
            fault: None,
            last_loss: None,
            watch: Watch::Unwanted,
            can_flush: true,
            pending: VecDeque::new(),
            last_answer: Time::ZERO,
            alive_at: Time::ZERO,
            crawling_at: Time::ZERO,
            round_trip: Duration::ZERO,
            own: Activity::default(),
            due: Due::default(),
            probes: Probes::default(),
            clock: Clock::default(),
            epoch: Epoch::default(),
            clients: Clients::default(),
            listing: Listing::default(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.state == State::Up
    }

    pub fn is_open(&self, channel: usize) -> bool {
        !self.connections[channel].is_closed()
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.fault.as_ref()
    }

    pub fn last_loss(&self) -> Option<Time> {
        self.last_loss
    }

    pub fn alive_at(&self) -> Time {
        self.alive_at
    }

    pub fn round_trip(&self) -> Duration {
        self.round_trip
    }

    pub fn watch(&self) -> &Watch {
        &self.watch
    }

    pub fn is_watched(&self) -> bool {
        self.watch == Watch::Wanted
    }

    pub fn log_began(&self) -> Time {
        self.probes.began()
    }

    pub fn lag(&self, now: Time) -> Duration {
        if self.is_watched() { self.probes.lag(now) } else { Duration::ZERO }
    }

    pub fn was_clock_just_set(&self, now: Time) -> bool {
        self.clock.was_just_set(now)
    }

    /// What our own requests have added to its counters.
    pub fn own_activity(&self) -> Activity {
        self.own
    }

    pub fn epoch(&self) -> &Epoch {
        &self.epoch
    }

    pub fn epoch_mut(&mut self) -> &mut Epoch {
        &mut self.epoch
    }

    pub fn clients(&self) -> &Clients {
        &self.clients
    }

    pub fn clients_mut(&mut self) -> &mut Clients {
        &mut self.clients
    }

    pub fn listing(&self) -> &Listing {
        &self.listing
    }

    pub fn ask(&mut self, purpose: Purpose, request: Request, now: Time) {
        debug_assert!(self.is_open(WORK));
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
        self.state = State::Closed;
        self.fault = fault;
        self.last_loss = Some(now);
        self.due.connect = now + RECONNECT_DELAY;
        self.clients.abandon_own();
        self.listing.give_up();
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
            State::Closed if now >= self.due.connect => {
                self.open(WORK, host, settings);
                self.ask(Purpose::Greeting, Request::Text(GREETING), now);
                self.state = State::Greeting;
            }
            State::AwaitingLog if is_overdue(self.last_answer) => return Err(Fault::Silent),
            State::Closed | State::Greeting | State::AwaitingLog => {}
            _ if self.is_watched() && is_overdue(self.probes.last_line()) => {
                let is_answering = self.pending.len() <= 10;
                return Err(if is_answering { Fault::LogSilent } else { Fault::Silent });
            }
            State::AwaitingCounters | State::AwaitingProbe | State::Up => self.poll(settings, now),
        }
        self.listing.retry_if_due(&mut self.connections[LISTING], now);
        // The crawler sends nothing while it walks the empty part of a large hash table.
        match self.listing.last_data() {
            Some(last) if is_overdue(last.max(self.crawling_at)) => Err(Fault::Silent),
            _ => Ok(()),
        }
    }

    fn poll(&mut self, settings: &Settings, now: Time) {
        if self.is_watched() && now >= self.due.probe {
            self.due.probe = now + settings.probe_interval;
            let key = probes::key(&settings.run, now);
            self.ask(Purpose::Ignored, Request::Get { key: key.as_bytes(), is_use: false }, now);
        }
        if self.due.counters.take_if(|time| *time <= now).is_some() {
            let log_complete_until =
                if self.is_watched() { self.probes.complete_until() } else { now };
            self.ask(Purpose::Counters { log_complete_until }, Request::Text("stats\r\n"), now);
        }
        if self.due.clients.take_if(|time| *time <= now).is_some() {
            self.ask(Purpose::Clients, Request::Text("stats conns\r\n"), now);
        }
    }

    pub fn probe_now(&mut self, now: Time) {
        self.due.probe = now;
        self.read_counters_now(now);
    }

    pub fn read_counters_now(&mut self, now: Time) {
        self.due.counters = self.due.counters.map(|_| now);
    }

    /// For when a key waits for them.
    pub fn read_counters_soon(&mut self, now: Time) {
        self.due.counters = self.due.counters.map(|due| due.min(now + PROMPT_READING));
    }

    /// For when a line about a connection may have been lost.
    fn read_clients_soon(&mut self, now: Time) {
        self.due.clients.get_or_insert(now + CLIENTS_INTERVAL);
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
            taken += length;
            self.last_answer = now;
            let Some(&(purpose, sent)) = self.pending.front() else {
                return Err(match reply {
                    Reply::Other(answer) => fault_of(&answer),
                    _ => Fault::Unexpected("an answer to nothing".into()),
                });
            };
            match (purpose, reply) {
                (Purpose::Greeting, reply) => {
                    check_kind(&reply)?;
                    self.ask(Purpose::Settings, Request::Text("stats settings\r\n"), now);
                }
                (Purpose::Settings, reply) => {
                    self.can_flush = check_settings(&reply)?.get("flush_enabled") != Some("no");
                    self.round_trip = now - sent;
                    match self.watch {
                        Watch::Unwanted => self.start(settings, now),
                        _ => self.open_log(host, settings, now),
                    }
                }
                (Purpose::Clients, reply) => {
                    self.clients.read(peers_in(table_in(&reply, Fault::Proxy)?), sent, now);
                }
                (Purpose::Counters { log_complete_until }, reply) => {
                    self.read_counters(
                        table_in(&reply, Fault::Proxy)?,
                        log_complete_until,
                        settings,
                        now,
                    )?;
                }
                (_, Reply::Other(answer)) => return Err(fault_of(&answer)),
                (Purpose::Ignored, _) => {}
                (_, reply) => {
                    self.count_own(purpose, &reply);
                    replies.push((purpose, reply));
                }
            }
            self.pending.pop_front();
            self.alive_at = sent;
        }
        self.connections[WORK].input.drain(..taken);
        Ok(())
    }

    fn count_own(&mut self, purpose: Purpose, reply: &Reply) {
        match (purpose, reply) {
            (_, Reply::Refused(_)) => self.own.refused_stores += 1,
            (Purpose::Store { .. } | Purpose::Heartbeat, _) => self.own.writes += 1,
            (Purpose::Delete { .. }, reply) => {
                self.own.deletes += 1;
                self.own.missed_deletes += u64::from(!matches!(reply, Reply::Done(_)));
            }
            _ => {}
        }
    }

    /// Opens its log, now and after each loss.
    pub fn open_log(&mut self, host: &mut impl Host, settings: &Settings, now: Time) {
        self.state = State::AwaitingLog;
        self.watch = Watch::Wanted;
        self.last_answer = now;
        self.open(LOG, host, settings);
        self.connections[LOG].output.extend(b"watch fetchers mutations connevents\r\n");
    }

    /// The log has begun, if there is one, so the counters that we now read leave no time uncovered.
    fn start(&mut self, settings: &Settings, now: Time) {
        self.state = State::AwaitingCounters;
        self.probes = Probes::new(now);
        self.clock = Clock::default();
        self.clients.forget_order();
        self.epoch.end();
        // An answer that is on its way tells of the time before the log began.
        for (purpose, _) in &mut self.pending {
            if matches!(purpose, Purpose::Counters { .. }) {
                *purpose = Purpose::Ignored;
            }
        }
        self.ask(Purpose::Clients, Request::Text("stats conns\r\n"), now);
        self.due.probe = now;
        self.due.counters = Some(now);
        self.poll(settings, now);
    }

    fn read_counters(
        &mut self,
        table: &Table,
        log_complete_until: Time,
        settings: &Settings,
        now: Time,
    ) -> Result<(), Fault> {
        let mut counters = Counters::parse(table).ok_or(Fault::Proxy)?.without(self.own);
        if !self.can_flush {
            counters.flushes = 0;
        }
        if counters.crawls > 0 {
            self.crawling_at = now;
        }
        if counters.lines_dropped != self.epoch.counters().lines_dropped {
            self.read_clients_soon(now);
        }
        if matches!(self.watch, Watch::Refused(_)) {
            // `md … I` moves no counter, so only a sweep finds it.
            self.epoch.end();
        }
        let log = if self.is_watched() { settings.log } else { Log::Unwatched };
        self.epoch.read(counters, log, tick(log_complete_until) - 1, tick(now));
        self.listing.follow_log(self.epoch.log_complete_until(), self.epoch.last().gap);
        self.due.counters = Some(now + settings.counters_interval);
        if self.state == State::AwaitingCounters {
            self.state = State::AwaitingProbe;
        }
        self.come_up_if_started();
        Ok(())
    }

    fn come_up_if_started(&mut self) {
        if self.state == State::AwaitingProbe && (!self.is_watched() || self.clients.knows_own()) {
            self.state = State::Up;
            self.fault = None;
        }
    }

    /// Appends the whole lines of the log that have arrived. Each is then for `interpret`.
    pub fn read_log(
        &mut self,
        host: &mut impl Host,
        settings: &Settings,
        now: Time,
        lines: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        if self.state == State::AwaitingLog
            && let Some((answer, length)) = reply::line(&self.connections[LOG].input)
        {
            // The server may not have noticed yet that our own last watcher has gone.
            if answer.starts_with(b"WATCHER_") && self.fault.is_some() {
                return Err(Fault::ConnectionLimit);
            } else if answer == b"OK" {
                self.connections[LOG].input.drain(..length);
            } else {
                self.watch = Watch::Refused(excerpt(answer));
                self.connections[LOG].close(host);
            }
            self.start(settings, now);
        }
        let input = &mut self.connections[LOG].input;
        let whole = memchr::memrchr(b'\n', input).map_or(0, |end| end + 1);
        lines.extend_from_slice(&input[..whole]);
        input.drain(..whole);
        Ok(())
    }

    /// Requests that the network has held back come all at once, and only a probe among the later
    /// ones may show that they are another run's.
    pub fn find_other_runs(&mut self, lines: &[u8], settings: &Settings, now: Time) {
        for at in memchr::memmem::find_iter(lines, b"probe") {
            let start = memchr::memrchr(b'\n', &lines[..at]).map_or(0, |end| end + 1);
            let line = reply::line(&lines[start..]).and_then(|(line, _)| wire::log_line(line));
            let Some(LogLine::Request { order, key, from: Some(descriptor), .. }) = line else {
                continue;
            };
            let is_anothers = probes::name_in(&key)
                .is_some_and(|name| !name.starts_with(settings.run.as_bytes()));
            // After a new connection, the descriptor's earlier lines may be a client's.
            if is_anothers && memchr::memmem::find(&lines[..start], b"conn_new").is_none() {
                self.clients.note_sender(descriptor, order, Sender::OtherWarm, now);
            }
        }
    }

    pub fn interpret<'a>(
        &mut self,
        line: &'a LogLine,
        settings: &Settings,
        now: Time,
    ) -> Option<LoggedRequest<'a>> {
        match *line {
            LogLine::Request { order, time, ref key, access, from: Some(descriptor) } => {
                let Some(name) = probes::name_in(key) else {
                    let time = self.clock.span_of(time, self.probes.earliest_line(), now);
                    let (sender, connection) =
                        self.clients.identify(descriptor, order, time.earliest, now);
                    return Some(LoggedRequest {
                        key,
                        access,
                        sender,
                        descriptor,
                        connection,
                        order,
                        time,
                    });
                };
                match self.probes.take_line(name, &settings.run, now) {
                    Some(sent) => {
                        self.clock.note_probe(sent, time, now);
                        self.clients.note_own(descriptor, order, now);
                        self.come_up_if_started();
                    }
                    None => self.clients.note_sender(descriptor, order, Sender::OtherWarm, now),
                }
            }
            LogLine::Connected { order, descriptor, host, port } => {
                self.clients.note_connected(descriptor, host, port, order, now);
            }
            LogLine::Disconnected { order, descriptor } => {
                self.clients.note_disconnected(descriptor, order)
            }
            LogLine::Skipped => {
                self.epoch.note_skipped_lines(tick(now));
                self.read_clients_soon(now);
            }
            LogLine::Request { from: None, .. } | LogLine::OtherEvent => {}
        }
        None
    }

    pub fn begin_listing(&mut self, host: &mut impl Host, settings: &Settings, now: Time) {
        self.end_listing(host);
        self.open(LISTING, host, settings);
        self.listing.begin(&mut self.connections[LISTING], &self.epoch.counters(), now);
    }

    /// We ourselves have stood still, and read nothing.
    pub fn note_stall(&mut self) {
        self.listing.note_stall();
    }

    pub fn end_listing(&mut self, host: &mut impl Host) {
        self.connections[LISTING].close(host);
        self.listing.give_up();
    }

    /// Appends the items' lines that have arrived. An outcome is then for `conclude_listing`.
    pub fn read_listing(
        &mut self,
        now: Time,
        lines: &mut Vec<u8>,
    ) -> Result<Option<Outcome>, Fault> {
        self.listing.read(&mut self.connections[LISTING].input, &self.epoch.counters(), now, lines)
    }

    pub fn conclude_listing(&mut self, host: &mut impl Host, outcome: Outcome, now: Time) {
        self.listing.conclude(outcome, now);
        self.end_listing(host);
    }
}
