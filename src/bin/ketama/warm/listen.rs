//! Listening to the servers' logs: which clients ask for moved keys, and by which ring.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use super::pool::{Node, OWN_PREFIX, Pool};
use super::rule::Side;
use crate::io::output::{Failure, printable, warn};
use crate::io::progress;
use crate::memcached::connection::{Connection, number};
use crate::memcached::log::{self, Access, Descriptor, Line};
use crate::memcached::meta::is_reachable;
use crate::memcached::server::Stats;

/// How long a look at the clients lasts.
const LOOK: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// A client's request for a moved key.
pub struct Request {
    pub key: Vec<u8>,
    pub access: Access,
    /// The ring that sends this key to this server, unless both do.
    pub ring: Option<Side>,
    pub client: Arc<str>,
}

pub enum News {
    /// With a connection whose own requests are left out, the counters at the start of the log, and
    /// the server's reason if it refuses `watch`.
    Opened(Box<Connection>, Box<Stats>, Option<String>),
    Requests(Vec<Request>),
    /// The line of the probe with this number has come, and so have the lines before it.
    Probe(u64),
    Skipped,
    Lost(Failure),
}

/// A thread for each server, which ends when it is replaced or this is dropped.
pub struct Listeners {
    pool: Arc<Pool>,
    sender: Sender<(Node, Arc<AtomicBool>, News)>,
    receiver: Receiver<(Node, Arc<AtomicBool>, News)>,
    dismissals: HashMap<Node, Arc<AtomicBool>>,
}

struct Listener {
    pool: Arc<Pool>,
    node: Node,
    sender: Sender<(Node, Arc<AtomicBool>, News)>,
    is_dismissed: Arc<AtomicBool>,
}

fn probe_prefix() -> String {
    format!("{OWN_PREFIX}probe:{}:", super::marker::RUN.as_str())
}

/// Asks for a key that nobody has, to see when its line comes back.
pub fn probe(connection: &mut Connection, number: u64) -> Result<(), Failure> {
    connection.get(format!("{}{number}", probe_prefix()).as_bytes()).map(drop)
}

impl Listeners {
    pub fn start(pool: &Arc<Pool>) -> Result<Self, Failure> {
        let (sender, receiver) = channel();
        let mut listeners =
            Self { pool: pool.clone(), sender, receiver, dismissals: HashMap::new() };
        pool.live_nodes().try_for_each(|node| listeners.restart(node, Duration::ZERO))?;
        Ok(listeners)
    }

    pub fn restart(&mut self, node: Node, delay: Duration) -> Result<(), Failure> {
        let is_dismissed = Arc::new(AtomicBool::new(false));
        if let Some(earlier) = self.dismissals.insert(node, is_dismissed.clone()) {
            earlier.store(true, Ordering::Relaxed);
        }
        let listener =
            Listener { pool: self.pool.clone(), node, sender: self.sender.clone(), is_dismissed };
        let work = move || {
            thread::sleep(delay);
            if let Err(failure) = listener.listen() {
                listener.tell(News::Lost(failure));
            }
        };
        let started = thread::Builder::new().stack_size(256 << 10).spawn(work);
        started.map(drop).map_err(|error| Failure::Input(format!("cannot start a thread: {error}")))
    }

    pub fn next(&self, longest_wait: Duration) -> Option<(Node, News)> {
        loop {
            let (node, is_dismissed, news) = self.receiver.recv_timeout(longest_wait).ok()?;
            if !is_dismissed.load(Ordering::Relaxed) {
                return Some((node, news));
            }
        }
    }

    /// Stops listening, and gives what was heard and not yet taken.
    pub fn close(&mut self) -> impl Iterator<Item = News> {
        self.dismissals.values().for_each(|flag| flag.store(true, Ordering::Relaxed));
        self.receiver.try_iter().map(|(.., news)| news)
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        drop(self.close());
    }
}

impl Listener {
    fn tell(&self, news: News) {
        // Nobody is left to hear it only if this thread has been dismissed.
        let _ = self.sender.send((self.node, self.is_dismissed.clone(), news));
    }

    fn listen(&self) -> Result<(), Failure> {
        let (mut work, mut watch) = (self.pool.connect(self.node)?, self.pool.connect(self.node)?);
        let (answer, stats) = (watch.watch()?, work.check()?.into());
        if let Err(reason) = answer {
            self.tell(News::Opened(work.into(), stats, Some(reason)));
            return Ok(());
        }
        let mut hosts: HashMap<Descriptor, Arc<str>> = work
            .clients()?
            .into_iter()
            .map(|(descriptor, host)| (descriptor, host.into()))
            .collect();
        let ((own, mut backlog), prefix) =
            (self.own_descriptor(&mut work, &mut watch)?, probe_prefix());
        self.tell(News::Opened(work.into(), stats, None));

        let (mut requests, unknown): (_, Arc<str>) = (Vec::new(), "an unknown address".into());
        while !self.is_dismissed.load(Ordering::Relaxed) {
            if !requests.is_empty() && (!watch.has_line() || requests.len() >= 256) {
                self.tell(News::Requests(std::mem::take(&mut requests)));
            }
            let early = backlog.pop_front();
            let line = match &early {
                Some(line) => line,
                None if watch.is_readable()? => watch.next_line()?,
                None => continue,
            };
            match log::parse(line) {
                Line::Request { key, from, .. } if from == own => {
                    if let Some(probe @ 1..) = key.strip_prefix(prefix.as_bytes()).and_then(number)
                    {
                        self.tell(News::Requests(std::mem::take(&mut requests)));
                        self.tell(News::Probe(probe));
                    }
                }
                Line::Request { key, access, from } => {
                    let Some(hashed) = self.pool.hashed(&key) else { continue };
                    let route = self.pool.route(hashed, self.node);
                    if route.links().any(|nodes| nodes.contains(&self.node)) && is_reachable(&key) {
                        let (ring, client) =
                            (route.only_ring_at(self.node), hosts.get(&from).unwrap_or(&unknown));
                        requests.push(Request {
                            key: key.into_owned(),
                            access,
                            ring,
                            client: client.clone(),
                        });
                    }
                }
                Line::Connected { descriptor, host } => drop(hosts.insert(descriptor, host.into())),
                Line::Skipped => self.tell(News::Skipped),
                Line::Other => {}
            }
        }
        Ok(())
    }

    /// The server's number for `work`, from the line of a probe, and the lines before it. A busy
    /// server may drop that line, and an idle one holds it back for up to a second.
    fn own_descriptor(
        &self,
        work: &mut Connection,
        watch: &mut Connection,
    ) -> Result<(Descriptor, VecDeque<Vec<u8>>), Failure> {
        let (prefix, start) = (probe_prefix(), Instant::now());
        let (mut next_probe, mut backlog) = (start, VecDeque::new());
        while start.elapsed() < self.pool.timeout {
            if next_probe <= Instant::now() {
                next_probe = Instant::now() + PROBE_INTERVAL;
                probe(work, 0)?;
            }
            let line = watch.next_line()?;
            match log::parse(line) {
                Line::Request { key, from, .. } if key.starts_with(prefix.as_bytes()) => {
                    return Ok((from, backlog));
                }
                _ => backlog.push_back(line.to_vec()),
            }
        }
        Err(watch.fault("does not log our own requests, so its log cannot be trusted"))
    }
}

/// Listens for a moment, and returns the addresses of the clients that use this ring for moved keys.
pub fn clients_of(ring: Side, pool: &Arc<Pool>) -> Result<Vec<String>, Failure> {
    progress::now("looking at the clients");
    let listeners = Listeners::start(pool)?;
    let (mut unopened, mut unheard) = (pool.live_nodes().count(), HashMap::new());
    let (mut clients, mut next_probe) = (Vec::new(), Instant::now() + LOOK);
    while unopened > 0 || !unheard.is_empty() {
        if unopened == 0 && next_probe <= Instant::now() {
            next_probe = Instant::now() + PROBE_INTERVAL;
            unheard
                .values_mut()
                .try_for_each(|connection: &mut Box<Connection>| probe(connection, 1))?;
        }
        match listeners.next(PROBE_INTERVAL / 10) {
            Some((node, News::Opened(connection, _, refusal))) => {
                (unopened, next_probe) = (unopened - 1, Instant::now() + LOOK);
                match refusal {
                    Some(reason) => warn(format_args!(
                        "{} refuses `watch` (\"{reason}\"), so warm cannot see which ring its clients use",
                        printable(pool.name(node))
                    )),
                    None => drop(unheard.insert(node, connection)),
                }
            }
            Some((_, News::Requests(requests))) => {
                for request in requests.iter().filter(|request| request.ring == Some(ring)) {
                    let client = printable(&request.client);
                    if let Err(place) = clients.binary_search(&client) {
                        clients.insert(place, client);
                    }
                }
            }
            Some((node, News::Probe(1))) => drop(unheard.remove(&node)),
            Some((_, News::Lost(failure))) => return Err(failure),
            _ => {}
        }
    }
    Ok(clients)
}
