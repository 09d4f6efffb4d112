//! One connection that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::net::{TcpStream, UnixStream};
use mio::{Interest, Registry, Token};
use rustls::ClientConnection;

use crate::host::Broken;

/// So that one busy connection does not keep the others waiting.
const MOST_READ: usize = 64 << 10;

trait Socket: Read + Write + mio::event::Source {
    /// `Ok(false)` while it is still connecting.
    fn has_connected(&self) -> io::Result<bool>;
}

impl Socket for TcpStream {
    fn has_connected(&self) -> io::Result<bool> {
        self.take_error()?.map_or_else(|| Ok(self.peer_addr().is_ok()), Err)
    }
}

impl Socket for UnixStream {
    fn has_connected(&self) -> io::Result<bool> {
        Ok(true)
    }
}

pub struct Stream {
    pub target: String,
    pub address: Option<SocketAddr>,
    socket: Option<Box<dyn Socket>>,
    dialled_at: Instant,
    is_connected: bool,
    tls: Option<Box<ClientConnection>>,
    unsent: Vec<u8>,
    failure: Option<Broken>,
}

impl Stream {
    pub fn new(target: &str, tls: Option<Result<ClientConnection, String>>) -> Self {
        let (tls, failure) = match tls.transpose() {
            Ok(tls) => (tls.map(Box::new), None),
            Err(error) => (None, Some(Broken::Tls(error))),
        };
        Self {
            target: target.into(),
            address: None,
            socket: None,
            dialled_at: Instant::now(),
            is_connected: false,
            tls,
            unsent: Vec::new(),
            failure,
        }
    }

    pub fn is_undialled(&self) -> bool {
        self.socket.is_none()
    }

    /// Whether it has tried its address for so long, with no answer.
    pub fn has_dialled_for(&self, span: Duration) -> bool {
        self.socket.is_some() && !self.is_connected && self.dialled_at.elapsed() > span
    }

    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    pub fn fail(&mut self, error: io::Error) {
        self.failure = Some(Broken::Unreachable(error.to_string()));
    }

    /// With no address, the target is a Unix socket's path.
    pub fn dial(&mut self, address: Option<SocketAddr>, registry: &Registry, token: Token) {
        let dial = || {
            let mut socket: Box<dyn Socket> = match address {
                None => Box::new(UnixStream::connect(&self.target)?),
                Some(address) => {
                    let stream = TcpStream::connect(address)?;
                    stream.set_nodelay(true)?;
                    // Or the kernel would go on sending our requests after we have given them up, or died.
                    rustix::net::sockopt::set_socket_linger(&stream, Some(Duration::ZERO))?;
                    Box::new(stream)
                }
            };
            registry.register(&mut *socket, token, Interest::READABLE | Interest::WRITABLE)?;
            Ok(socket)
        };
        self.address = address;
        self.dialled_at = Instant::now();
        // Without its TLS session, it must not fall back to plain text.
        if !matches!(self.failure, Some(Broken::Tls(_))) {
            match dial() {
                Ok(socket) => self.socket = Some(socket),
                Err(error) => self.fail(error),
            }
        }
    }

    /// Returns false if it has failed, which `receive` then tells.
    pub fn send(&mut self, bytes: &[u8]) -> bool {
        self.unsent.extend_from_slice(bytes);
        self.flush();
        self.failure.is_none()
    }

    fn flush(&mut self) {
        let (Some(socket), true) = (&mut self.socket, self.is_connected) else { return };
        let mut write = || {
            if let Some(tls) = &mut self.tls {
                tls.writer().write_all(&std::mem::take(&mut self.unsent))?;
                while tls.wants_write() {
                    tls.write_tls(socket)?;
                }
            }
            while !self.unsent.is_empty() {
                let count = socket.write(&self.unsent)?;
                self.unsent.drain(..count);
            }
            Ok::<(), io::Error>(())
        };
        if write().is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            self.failure = Some(Broken::Closed);
        }
    }

    /// Returns whether there may be more.
    pub fn receive(&mut self, into: &mut Vec<u8>) -> Result<bool, Broken> {
        if let Some(socket) =
            self.socket.as_ref().filter(|_| !self.is_connected && self.failure.is_none())
        {
            self.is_connected = socket.has_connected().map_err(|error| match error.kind() {
                ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Broken::Closed,
                _ => Broken::Unreachable(error.to_string()),
            })?;
        }
        // What a server said before it hung up tells more than the failure to write to it.
        let has_more = if self.is_connected { self.read(into)? } else { false };
        self.flush();
        self.failure.take().map_or(Ok(has_more), Err)
    }

    fn read(&mut self, into: &mut Vec<u8>) -> Result<bool, Broken> {
        let Some(socket) = &mut self.socket else { return Ok(false) };
        let start = into.len();
        let has_more = Read::by_ref(socket)
            .take(MOST_READ as u64)
            .read_to_end(into)
            .map(|count| count == MOST_READ);
        // A server at its limit of connections says so in plain text.
        let is_plain = |tls: &ClientConnection| {
            tls.is_handshaking() && into[start..].starts_with(b"ERROR Too many")
        };
        if let Some(tls) = self.tls.as_mut().filter(|tls| !is_plain(tls)) {
            let encrypted = into.split_off(start);
            let mut rest = &encrypted[..];
            while !rest.is_empty()
                && tls.read_tls(&mut rest).map_err(|error| Broken::Tls(error.to_string()))? > 0
            {
                tls.process_new_packets()
                    .map_err(|error| Broken::Tls(super::tls::explain(&error)))?;
                // It always ends in an error: that there is no more for now, or ever.
                let _ = tls.reader().read_to_end(into);
            }
        }
        match has_more {
            Ok(true) => Ok(true),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            _ if self.tls.as_ref().is_some_and(|tls| tls.is_handshaking()) => Err(Broken::Tls(
                "it hung up during the handshake. Check that it runs with -Z".into(),
            )),
            _ => Err(Broken::Closed),
        }
    }
}
