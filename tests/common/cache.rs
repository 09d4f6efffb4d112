//! A plain memcached client, which knows no ring, to see what a server really holds.

use std::collections::{BTreeSet, HashMap};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use super::servers::{Daemon, free_address, memcached};

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn to(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).unwrap();
        String::from_utf8_lossy(&line).trim_end().to_owned()
    }

    /// The first line of the answer.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    pub fn set(&mut self, key: &str, value: &str) {
        assert_eq!(self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len())), "STORED");
    }

    /// Stores each key's name as its value.
    pub fn fill<'a>(&mut self, keys: impl IntoIterator<Item = &'a String>) {
        let set = |key: &String| format!("set {key} 0 0 {} noreply\r\n{key}\r\n", key.len());
        self.send(keys.into_iter().map(set).collect::<String>());
        assert_eq!(self.ask("mn"), "MN");
    }

    /// The flags that `mg` returns, and the value.
    pub fn meta_get(&mut self, key_and_flags: &str) -> Option<(String, Vec<u8>)> {
        let head = self.ask(&format!("mg {key_and_flags} v"));
        let mut words = head.strip_prefix("VA ")?.splitn(2, ' ');
        let mut value = vec![0; words.next().unwrap().parse::<usize>().unwrap() + 2];
        self.0.read_exact(&mut value).unwrap();
        value.truncate(value.len() - 2);
        Some((words.next().unwrap_or("").to_owned(), value))
    }

    pub fn get(&mut self, key: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&self.meta_get(key)?.1).into_owned())
    }

    /// Those that are whole numbers.
    pub fn stats(&mut self) -> HashMap<String, u64> {
        self.send("stats\r\n");
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END");
        let row = |line: String| {
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            Some((name.to_owned(), value.parse().ok()?))
        };
        lines.filter_map(row).collect()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats()[name]
    }
}

/// Without `warm`'s own markers.
pub fn keys_on(address: &str) -> BTreeSet<String> {
    let mut connection = Connection::to(address);
    let (mut line, mut keys) = (connection.ask("lru_crawler metadump hash"), BTreeSet::new());
    while line != "END" {
        if let Some(rest) = line.strip_prefix("key=") {
            let key = percent_encoding::percent_decode_str(rest.split(' ').next().unwrap());
            keys.insert(key.decode_utf8_lossy().into_owned());
        } else if line != "OK" {
            sleep(Duration::from_millis(20));
            return keys_on(address);
        }
        line = connection.line();
    }
    keys.retain(|key| !key.starts_with("ketama-warm:"));
    keys
}

pub fn start_pool(count: usize) -> Vec<Daemon> {
    (0..count).map(|_| memcached(free_address())).collect()
}

/// A list of equal servers.
pub fn list_of<'a>(servers: impl IntoIterator<Item = &'a Daemon>) -> String {
    servers.into_iter().map(|server| format!("{}\t1\n", server.address)).collect()
}

pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}
