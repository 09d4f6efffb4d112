//! One connection: requests are queued, sent together, and their answers read in order.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::num::NonZeroU16;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ketama::Endpoint;

use crate::io::output::{Failure, printable};

pub const DEFAULT_PORT: NonZeroU16 = NonZeroU16::new(11211).unwrap();
/// A listing's longest line has a key of 250 bytes, each escaped to three.
const LONGEST_LINE: u64 = 4096;
/// The most that memcached's -I allows.
const LARGEST_VALUE: usize = 1 << 30;
const HUNG_UP: &str = "closed the connection; it may have stopped, or want TLS or a SASL password, which warm does not speak";
const IF_DEAD: &str = ". If it is dead, --down with its address goes on without it";

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    name: String,
    pub timeout: Duration,
    stream: BufReader<Box<dyn Stream>>,
    pub queued: Vec<u8>,
    line: Vec<u8>,
    /// What the server's counters owe to this connection, since someone last took them.
    pub own: Activity,
}

#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub deletes: u64,
    pub writes: u64,
}

fn connect(endpoint: Endpoint, timeout: Duration) -> io::Result<Box<dyn Stream>> {
    let Endpoint::Host(host, port) = endpoint else {
        let stream = UnixStream::connect(endpoint.to_string())?;
        stream.set_read_timeout(Some(timeout))?;
        stream.set_write_timeout(Some(timeout))?;
        return Ok(Box::new(stream));
    };
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in (host, port.unwrap_or(DEFAULT_PORT).get()).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(Box::new(stream))
}

impl Connection {
    pub fn open(endpoint: Endpoint, timeout: Duration) -> Result<Self, Failure> {
        let name = printable(&endpoint.to_string());
        let stream = connect(endpoint, timeout).map_err(|error| {
            Failure::Input(format!("{name} cannot be reached: {error}{IF_DEAD}"))
        })?;
        let stream = BufReader::with_capacity(64 << 10, stream);
        Ok(Self {
            name,
            timeout,
            stream,
            queued: Vec::new(),
            line: Vec::new(),
            own: Activity::default(),
        })
    }

    /// `what` continues a sentence that starts with the server's address.
    pub fn fault(&self, what: &str) -> Failure {
        Failure::Input(format!("{} {what}", self.name))
    }

    fn broken(&self, error: io::Error) -> Failure {
        self.fault(&match error.kind() {
            _ if is_timeout(&error) => {
                format!(
                    "did not answer within {:?}; --timeout gives it longer{IF_DEAD}",
                    self.timeout
                )
            }
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                HUNG_UP.to_owned()
            }
            _ => format!("failed: {error}"),
        })
    }

    pub fn send(&mut self) -> Result<(), Failure> {
        if self.queued.is_empty() {
            return Ok(());
        }
        let sent = self.stream.get_mut().write_all(&self.queued);
        self.queued.clear();
        sent.map_err(|error| self.broken(error))
    }

    /// The next line, without its end. It sends what is queued first.
    pub fn next_line(&mut self) -> Result<&[u8], Failure> {
        self.send()?;
        self.line.clear();
        let read = (&mut self.stream).take(LONGEST_LINE).read_until(b'\n', &mut self.line);
        match read.map_err(|error| self.broken(error))? as u64 {
            _ if self.line.ends_with(b"\n") => Ok(self.line.trim_ascii_end()),
            LONGEST_LINE => Err(self.unexpected()),
            _ => Err(self.fault(HUNG_UP)),
        }
    }

    /// Whether another line can be read without waiting.
    pub fn has_line(&self) -> bool {
        self.stream.buffer().contains(&b'\n')
    }

    /// Waits for the server to send something, for as long as the timeout.
    pub fn is_readable(&mut self) -> Result<bool, Failure> {
        match self.stream.fill_buf().map(drop) {
            Err(error) if is_timeout(&error) || error.kind() == ErrorKind::Interrupted => Ok(false),
            outcome => outcome.map(|()| true).map_err(|error| self.broken(error)),
        }
    }

    pub fn value(&mut self, length: usize) -> Result<Vec<u8>, Failure> {
        if length > LARGEST_VALUE {
            return Err(self.unexpected());
        }
        let mut value = vec![0; length + 2];
        self.stream.read_exact(&mut value).map_err(|error| self.broken(error))?;
        value.truncate(length);
        Ok(value)
    }

    /// The start of the last line, to quote.
    pub fn last_line(&self) -> String {
        printable(&String::from_utf8_lossy(self.line[..self.line.len().min(100)].trim_ascii_end()))
    }

    /// The last line is not what was asked for.
    pub fn unexpected(&self) -> Failure {
        let line = self.last_line();
        let meaning = match &*line {
            _ if line.contains("authenticat") => "it wants a password, which warm does not send",
            _ if line.contains("crawler disabled") || line.contains("not allowed") => {
                "it refuses to list its items; start it without -X and no_lru_crawler"
            }
            _ if line.starts_with("BUSY") || line.contains("try again") => {
                "it stayed busy with another crawl; try later, or wait longer with --timeout"
            }
            _ => "warm needs memcached 1.6.13 or later itself, and cannot work through a proxy",
        };
        self.fault(&format!("answered \"{line}\": {meaning}"))
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}

/// `str::parse` would first check each of millions of fields for UTF-8.
pub fn number<T: TryFrom<u64>>(text: &[u8]) -> Option<T> {
    let digit = |sum: u64, byte: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into())
    };
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())?.try_into().ok()
}
