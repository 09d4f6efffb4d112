//! A memcached client that spreads keys over a pool, goes on when a server stops, and loses
//! nothing when the pool changes.
//!
//! While clients fall back to the old ring:
//!
//! - Delete on both servers, and on a write delete the old copy. Otherwise the old value comes back
//!   when the new one is deleted, expires or is evicted.
//! - A client that still has only the old ring writes where the others no longer look first. Keep the
//!   deployment short, and the copies' lifetime too.
//! - A delete that falls between a fallback's read and its `add` is lost. Do not fall back for data that
//!   must never be stale.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use ketama::Ring;

pub struct ShardedClient {
    ring: Ring,
    /// One for each server of the ring; `None` once it is down.
    connections: Vec<Option<Connection>>,
    /// The pool as it was, while keys are still on their way from it.
    previous: Option<Box<ShardedClient>>,
}

impl ShardedClient {
    pub fn connect(ring: Ring) -> Self {
        let connections =
            ring.servers().iter().map(|server| Connection::open(server.address()).ok()).collect();
        Self { ring, connections, previous: None }
    }

    /// The same client, falling back on the ring that was in service before.
    pub fn coming_from(self, previous: Ring) -> Self {
        Self { previous: Some(Box::new(Self::connect(previous))), ..self }
    }

    /// The old pool, if it has the key elsewhere.
    fn previous_for(&mut self, key: &str) -> Option<&mut Self> {
        self.previous.as_deref_mut().filter(|old| old.ring.move_of(&self.ring, key).is_some())
    }

    pub fn set(&mut self, key: &str, value: &str) -> io::Result<()> {
        // Or the old value would come back once the new one is evicted.
        self.previous_for(key).map(|old| old.delete(key)).transpose()?;
        self.on_owner(key, |connection| connection.set(key, value))
    }

    pub fn delete(&mut self, key: &str) -> io::Result<()> {
        self.previous_for(key).map(|old| old.delete(key)).transpose()?;
        self.on_owner(key, |connection| connection.ask(&format!("delete {key}\r\n")).map(drop))
    }

    pub fn get(&mut self, key: &str) -> io::Result<Option<String>> {
        let found = self.on_owner(key, |connection| connection.get(key))?;
        let Some(old) = self.previous_for(key).filter(|_| found.is_none()) else {
            return Ok(found);
        };
        let Some(value) = old.get(key)? else { return Ok(None) };
        // `add` does not overwrite a value that another client has set meanwhile.
        self.on_owner(key, |connection| connection.store("add", key, &value))?;
        Ok(Some(value))
    }

    /// Asks the key's server. One that fails is marked down, which moves only its own keys.
    fn on_owner<T>(
        &mut self,
        key: &str,
        request: impl Fn(&mut Connection) -> io::Result<T>,
    ) -> io::Result<T> {
        if !(1..=250).contains(&key.len()) || key.contains(|c: char| c == ' ' || c.is_control()) {
            return Err(io::Error::other("a memcached key is 1 to 250 bytes, with no blanks"));
        }
        while let Some(server) =
            self.ring.lookup_skipping(key, |server| self.connections[server].is_none())
        {
            match self.connections[server].as_mut().map(&request) {
                Some(Ok(answer)) => return Ok(answer),
                _ => self.connections[server] = None,
            }
        }
        Err(io::Error::other("every server is down"))
    }
}

/// One server, in memcached's text protocol.
pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn open(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn set(&mut self, key: &str, value: &str) -> io::Result<()> {
        self.store("set", key, value)
    }

    fn store(&mut self, verb: &str, key: &str, value: &str) -> io::Result<()> {
        let reply = self.ask(&format!("{verb} {key} 0 0 {}\r\n{value}\r\n", value.len()))?;
        if reply.ends_with("STORED") { Ok(()) } else { Err(io::Error::other(reply)) }
    }

    pub fn get(&mut self, key: &str) -> io::Result<Option<String>> {
        let reply = self.ask(&format!("get {key}\r\n"))?;
        let length: usize = match reply.split(' ').collect::<Vec<_>>()[..] {
            ["END"] => return Ok(None),
            ["VALUE", _key, _flags, length] => length.parse().map_err(io::Error::other)?,
            _ => return Err(io::Error::other(reply)),
        };
        let mut rest = vec![0; length + "\r\nEND\r\n".len()];
        self.0.read_exact(&mut rest)?;
        Ok(Some(String::from_utf8_lossy(&rest[..length]).into_owned()))
    }

    fn ask(&mut self, request: &str) -> io::Result<String> {
        self.0.get_mut().write_all(request.as_bytes())?;
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.trim_end().to_owned())
    }
}
