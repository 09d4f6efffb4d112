//! One connection's buffers, and the password that may have to come first.

use crate::fault::Fault;
use crate::host::{Broken, Host, Socket};
use crate::wire::reply::{excerpt, line};

/// With blanks, since a server that speaks only the binary protocol waits for 24 bytes before it hangs up.
pub const GREETING: &str = "stats                   \r\n";

#[derive(Clone, Copy, PartialEq)]
enum State {
    Closed,
    /// A server that wants no password would store it as an item, so we ask first.
    Asking,
    Authenticating,
    Open,
}

pub struct Connection {
    socket: Socket,
    state: State,
    pub input: Vec<u8>,
    pub output: Vec<u8>,
}

/// What an answer that we did not expect means.
pub fn fault_of(answer: &str) -> Fault {
    match answer {
        _ if answer.contains("unauthenticated") => Fault::NeedsPassword,
        _ if answer.contains("authentication") => Fault::WrongPassword,
        _ if answer.contains("Too many open connections") => Fault::ConnectionLimit,
        _ if answer.starts_with("-ERR") || answer.starts_with("-NOAUTH") => Fault::Redis,
        _ => Fault::Unexpected(answer.into()),
    }
}

impl Connection {
    pub fn new(socket: Socket) -> Self {
        Self { socket, state: State::Closed, input: Vec::new(), output: Vec::new() }
    }

    pub fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    pub fn open(&mut self, host: &mut impl Host, address: &str, has_password: bool) {
        host.connect(self.socket, address);
        self.state = if has_password { State::Asking } else { State::Open };
        if has_password {
            host.send(self.socket, GREETING.replace("stats", "mn   ").as_bytes());
        }
    }

    pub fn close(&mut self, host: &mut impl Host) {
        if !self.is_closed() {
            host.close(self.socket);
        }
        *self = Self::new(self.socket);
    }

    pub fn flush(&mut self, host: &mut impl Host) {
        if self.state == State::Open && !self.output.is_empty() {
            host.send(self.socket, &self.output);
            self.output.clear();
        }
    }

    /// After a fault, `input` still has what came before it.
    pub fn receive(
        &mut self,
        host: &mut impl Host,
        credentials: Option<&str>,
    ) -> Result<(), Fault> {
        let outcome = host.receive(self.socket, &mut self.input);
        while self.state != State::Open
            && let Some((answer, length)) = line(&self.input)
        {
            let answer = excerpt(answer);
            self.input.drain(..length);
            self.state = match (self.state, fault_of(&answer), credentials) {
                (State::Asking, Fault::NeedsPassword, Some(words)) => {
                    let request = format!("set auth 0 0 {}\r\n{words}\r\n", words.len());
                    host.send(self.socket, request.as_bytes());
                    State::Authenticating
                }
                // Any other oddity is named better by the requests that follow.
                (State::Asking, Fault::Unexpected(_), _) => State::Open,
                (State::Authenticating, ..) if answer == "STORED" => State::Open,
                // Its answer might quote the password.
                (State::Authenticating, ..) => return Err(Fault::WrongPassword),
                (_, fault, _) => return Err(fault),
            };
        }
        outcome.map_err(|broken| match broken {
            Broken::Unreachable(error) => Fault::Unreachable(error),
            Broken::Closed => Fault::Closed,
            Broken::Tls(error) => Fault::Tls(error),
        })
    }
}
