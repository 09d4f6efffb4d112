//! All that the engine needs from outside.

use crate::notice::Event;
use crate::report::Exit;
use crate::time::Time;

/// The engine's number for a connection. It is used again only after `close`.
pub type Socket = usize;

#[derive(Clone, Debug, PartialEq)]
pub enum Broken {
    Unreachable(String),
    Closed,
    Tls(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signal {
    Interrupt,
    /// Ctrl-Z. The process goes on running until the engine calls `suspend`.
    Suspend,
}

#[derive(Clone)]
pub struct Identity {
    /// Tells this run from all others.
    pub run: String,
    pub user: String,
    pub host: String,
    /// When the run began, in seconds since 1970 by this host's clock.
    pub started: u32,
    /// `user password`, for servers that ask for it.
    pub credentials: Option<String>,
}

pub trait Host {
    fn identity(&self) -> Identity;
    fn now(&self) -> Time;
    fn emit(&mut self, event: Event);

    /// Each signal is given once. An interrupt has also been passed on to a running deploy command.
    fn take_signal(&mut self) -> Option<Signal>;
    /// Stops the process until it is continued.
    fn suspend(&mut self);

    fn start_command(&mut self);
    /// `None` while the deploy command runs.
    fn command_exit(&mut self) -> Option<Exit>;

    /// Makes room for so many open files, or gives the limit.
    fn reserve_files(&mut self, count: u64) -> Result<(), u64>;
    fn is_same_socket_file(&self, one: &str, other: &str) -> bool;

    /// A failure to connect comes from `receive`.
    fn connect(&mut self, socket: Socket, address: &str);
    fn send(&mut self, socket: Socket, bytes: &[u8]);
    /// Discards what has not been sent yet.
    fn close(&mut self, socket: Socket);
    /// Adds to `ready` the sockets that have something to receive, waiting until then at most.
    fn wait(&mut self, until: Time, ready: &mut Vec<Socket>) -> impl Future<Output = ()>;
    /// Appends a bounded part of what has arrived.
    fn receive(&mut self, socket: Socket, into: &mut Vec<u8>) -> Result<(), Broken>;
}
