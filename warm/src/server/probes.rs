//! How far a server's log has come.
//!
//! A *probe* asks for a key that nobody has, to see when its line comes back. The server's threads
//! log apart and are collected in rounds, so a line can come a round later than one from another
//! thread, and a count of dropped lines comes at the end of a round. Three probes in a row, each sent
//! after the line of the last, therefore show that all is known up to the first.

use std::time::Duration;

use crate::pool::OWN_PREFIX;
use crate::time::{Time, millis};
use crate::wire;

#[derive(Default)]
pub struct Probes {
    began: Time,
    /// When the last three probes that count were sent.
    sent: [Time; 3],
    last_line: Time,
    lag: Duration,
}

pub fn key(run: &str, now: Time) -> String {
    format!("{OWN_PREFIX}probe:{run}:{}", now.as_micros())
}

/// What follows the prefix of any run's probe.
pub fn name_in(key: &[u8]) -> Option<&[u8]> {
    key.strip_prefix(OWN_PREFIX.as_bytes())?.strip_prefix(b"probe:")
}

impl Probes {
    /// For a log that has just begun.
    pub fn new(now: Time) -> Self {
        Self { began: now, sent: [now; 3], last_line: now, lag: Duration::ZERO }
    }

    pub fn began(&self) -> Time {
        self.began
    }

    pub fn complete_until(&self) -> Time {
        self.sent[0]
    }

    /// A log may begin with lines of any age, so this is zero until three probes have come back.
    pub fn earliest_line(&self) -> Time {
        if self.sent[0] > self.began { self.sent[0] } else { Time::ZERO }
    }

    pub fn last_line(&self) -> Time {
        self.last_line
    }

    /// How far behind the log is, or at least must be, since the last probe has not come back.
    pub fn lag(&self, now: Time) -> Duration {
        self.lag.max(now.saturating_sub(self.last_line + millis(500)))
    }

    /// When the probe was sent, if it is this run's and came by the present connection.
    pub fn take_line(&mut self, name: &[u8], run: &str, now: Time) -> Option<Time> {
        let micros = name.strip_prefix(run.as_bytes())?.strip_prefix(b":")?;
        let sent = Time::from_micros(wire::number(micros)?);
        if sent + millis(1) <= self.began {
            return None;
        }
        self.lag = now.saturating_sub(sent);
        let is_first = self.sent[0] == self.sent[2];
        if sent >= self.last_line || is_first {
            self.sent = [self.sent[1], self.sent[2], sent];
            self.last_line = now;
        }
        Some(sent)
    }
}
