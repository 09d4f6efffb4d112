//! The real host: sockets, TLS, the clock, signals and the deploy command.

mod signals;
mod stream;
mod tls;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::io::{self};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::pin::pin;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use mio::{Events, Token};
use rustix::process::{Resource, Rlimit, getrlimit, getuid, setrlimit};

use crate::host::{Broken, Host, Identity, Signal, Socket};
use crate::notice::Event;
use crate::report::Exit;
use crate::time::Time;
use signals::Signals;
use stream::Stream;
pub use tls::{Tls, TlsFiles};

/// TCP sends its first packet again after a second.
const PATIENCE_WITH_ADDRESS: Duration = Duration::from_millis(1500);

type Resolved = (String, io::Result<Vec<SocketAddr>>);

/// How to reach the servers.
#[derive(Default)]
pub struct Access {
    /// The addresses to dial in place of others.
    pub connect_to: BTreeMap<String, String>,
    pub tls: Option<Tls>,
    pub credentials: Option<String>,
}

pub struct Driver<F> {
    identity: Identity,
    access: Access,
    on_event: F,
    start: Instant,
    signals: Signals,
    poll: mio::Poll,
    events: Events,
    streams: Vec<Option<Stream>>,
    /// Those that may have more to read. The poll tells of new data only.
    unread: BTreeSet<Socket>,
    /// Each name's addresses, the next to try first; empty while it is being looked up.
    addresses: BTreeMap<String, Vec<SocketAddr>>,
    resolved: (Sender<Resolved>, Receiver<Resolved>),
}

/// Runs the engine with a [`Driver`], which blocks where it waits.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    loop {
        if let Poll::Ready(result) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return result;
        }
    }
}

impl<F: FnMut(Event)> Driver<F> {
    /// `command` is the deploy command with its arguments, if there is one.
    pub fn new(mut access: Access, command: Vec<OsString>, on_event: F) -> io::Result<Self> {
        let user =
            ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|name| std::env::var(name).ok());
        let identity = Identity {
            run: format!("{:016x}", RandomState::new().hash_one(0)),
            user: user.unwrap_or_else(|| format!("uid {}", getuid().as_raw())),
            host: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            started: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32),
            credentials: access.credentials.take(),
        };
        Ok(Self {
            identity,
            access,
            on_event,
            start: Instant::now(),
            signals: Signals::new(command)?,
            poll: mio::Poll::new()?,
            events: Events::with_capacity(4096),
            streams: Vec::new(),
            unread: BTreeSet::new(),
            addresses: BTreeMap::new(),
            resolved: channel(),
        })
    }

    /// Dials the stream's target, or else starts to look its name up, which may block for long.
    fn dial(&mut self, socket: Socket) {
        let Some(stream) = &mut self.streams[socket] else { return };
        let target = stream.target.clone();
        let known = target.parse().ok().or_else(|| self.addresses.get(&target)?.first().copied());
        if target.starts_with('/') || known.is_some() {
            stream.dial(known, self.poll.registry(), Token(socket));
        } else if self.addresses.insert(target.clone(), Vec::new()).is_none() {
            let sender = self.resolved.0.clone();
            let look_up = move || {
                drop(sender.send((target.clone(), target.to_socket_addrs().map(Vec::from_iter))))
            };
            if let Err(error) = std::thread::Builder::new().stack_size(256 << 10).spawn(look_up) {
                self.addresses.remove(&stream.target);
                stream.fail(error);
            }
        }
        self.unread.insert(socket);
    }

    fn take_resolved(&mut self) {
        while let Ok((name, outcome)) = self.resolved.1.try_recv() {
            self.addresses.remove(&name);
            let outcome = outcome.and_then(|all| {
                if all.is_empty() { Err(io::ErrorKind::AddrNotAvailable.into()) } else { Ok(all) }
            });
            self.addresses.extend(outcome.as_ref().ok().map(|all| (name.clone(), all.clone())));
            for socket in 0..self.streams.len() {
                let Some(stream) = self.streams[socket]
                    .as_mut()
                    .filter(|it| it.target == name && it.is_undialled())
                else {
                    continue;
                };
                match &outcome {
                    Ok(_) => self.dial(socket),
                    Err(error) => stream.fail(io::Error::other(error.to_string())),
                }
                self.unread.insert(socket);
            }
        }
    }

    /// A name's first address may drop packets, and then no error ever comes.
    fn try_next_addresses(&mut self) {
        if self.addresses.values().all(|addresses| addresses.len() < 2) {
            return;
        }
        for socket in 0..self.streams.len() {
            if let Some(stream) = &self.streams[socket]
                && stream.has_dialled_for(PATIENCE_WITH_ADDRESS)
                && let Some(addresses) =
                    self.addresses.get_mut(&stream.target).filter(|all| all.len() > 1)
            {
                if addresses.first().copied() == stream.address {
                    addresses.rotate_left(1);
                }
                self.dial(socket);
            }
        }
    }

    /// After a failure to reach a name's first address. With none left, it will be looked up again.
    fn forget_address(&mut self, name: &str, failed: Option<SocketAddr>) -> bool {
        let Some(addresses) = self.addresses.get_mut(name).filter(|_| failed.is_some()) else {
            return false;
        };
        let was_known = !addresses.is_empty();
        addresses.retain(|address| Some(*address) != failed);
        let has_more = !addresses.is_empty();
        if was_known && !has_more {
            self.addresses.remove(name);
        }
        has_more
    }
}

impl<F: FnMut(Event)> Host for Driver<F> {
    fn identity(&self) -> Identity {
        self.identity.clone()
    }

    fn now(&self) -> Time {
        self.start.elapsed()
    }

    fn take_signal(&mut self) -> Option<Signal> {
        self.signals.take()
    }

    fn suspend(&mut self) {
        self.signals.suspend();
    }

    fn start_command(&mut self) {
        self.signals.start_command();
    }

    fn command_exit(&mut self) -> Option<Exit> {
        self.signals.command_exit()
    }

    fn emit(&mut self, event: Event) {
        (self.on_event)(event);
    }

    fn reserve_files(&mut self, count: u64) -> Result<(), u64> {
        let limit = getrlimit(Resource::Nofile);
        match limit.current {
            Some(current) if current < count => {
                setrlimit(Resource::Nofile, Rlimit { current: Some(count), ..limit })
                    .map_err(|_| limit.maximum.unwrap_or(current))
            }
            _ => Ok(()),
        }
    }

    fn is_same_socket_file(&self, one: &str, other: &str) -> bool {
        let identity = |address: &str| {
            let path = self.access.connect_to.get(address).map_or(address, String::as_str);
            let file = std::fs::metadata(path).ok().filter(|_| path.starts_with('/'))?;
            Some((file.dev(), file.ino()))
        };
        identity(one).is_some() && identity(one) == identity(other)
    }

    fn connect(&mut self, socket: Socket, address: &str) {
        let target = self.access.connect_to.get(address).map_or(address, String::as_str);
        if self.streams.len() <= socket {
            self.streams.resize_with(socket + 1, || None);
        }
        self.streams[socket] =
            Some(Stream::new(target, self.access.tls.as_ref().map(|tls| tls.session(address))));
        self.dial(socket);
    }

    fn send(&mut self, socket: Socket, bytes: &[u8]) {
        if self.streams[socket].as_mut().is_some_and(|stream| !stream.send(bytes)) {
            self.unread.insert(socket);
        }
    }

    fn close(&mut self, socket: Socket) {
        if let Some(stream) = self.streams[socket].take().filter(|stream| !stream.is_connected()) {
            self.forget_address(&stream.target, stream.address);
        }
        self.unread.remove(&socket);
    }

    async fn wait(&mut self, until: Time, ready: &mut Vec<Socket>) {
        let timeout =
            if self.unread.is_empty() { until.saturating_sub(self.now()) } else { Duration::ZERO };
        // It fails only when a signal interrupts it.
        let _ = self.poll.poll(&mut self.events, Some(timeout));
        self.unread.extend(self.events.iter().map(|event| event.token().0));
        self.take_resolved();
        self.try_next_addresses();
        ready.extend(std::mem::take(&mut self.unread));
    }

    fn receive(&mut self, socket: Socket, into: &mut Vec<u8>) -> Result<(), Broken> {
        let Some(stream) = &mut self.streams[socket] else { return Ok(()) };
        match stream.receive(into) {
            Ok(has_more) => self.unread.extend(has_more.then_some(socket)),
            Err(broken @ Broken::Unreachable(_)) => {
                let target = stream.target.clone();
                let address = stream.address;
                if !self.forget_address(&target, address) {
                    return Err(broken);
                }
                self.dial(socket);
            }
            Err(broken) => return Err(broken),
        }
        Ok(())
    }
}
