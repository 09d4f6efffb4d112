//! What `--follow` says as it goes, as text or as one JSON object a line.

use std::fmt;
use std::io::Write;

use serde::Serialize;

use super::report::Report;
use crate::io::output::{self, counted, percent};

/// More would not fit on a line. JSON has them all.
const MOST_CLIENTS: usize = 8;

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    Ready {
        keys: usize,
    },
    Status {
        requests: u64,
        old_ring_share: Option<f64>,
        old_ring_clients: Vec<String>,
        lag_seconds: f64,
        sweep_seconds: f64,
    },
    Warning {
        message: String,
    },
    Finished(&'a Report),
    Stopped(&'a Report),
}

pub struct Events<'a> {
    out: &'a mut dyn Write,
    is_json: bool,
}

impl<'a> Events<'a> {
    pub fn new(out: &'a mut dyn Write, is_json: bool) -> Self {
        Self { out, is_json }
    }

    /// A reader that has gone, as `grep -m 1 Ready` does, is no reason to stop following.
    pub fn emit(&mut self, event: &Event) {
        let line = if self.is_json {
            serde_json::to_string(event).unwrap_or_default()
        } else {
            event.to_string()
        };
        let _ = writeln!(self.out, "{line}").and_then(|()| self.out.flush());
    }

    pub fn warn(&mut self, message: String) {
        output::say(format_args!("ketama: {message}"));
        if self.is_json {
            self.emit(&Event::Warning { message });
        }
    }
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ready { keys } => write!(
                f,
                "Ready: following {}. Switch the clients to the new file, at any pace.",
                counted(*keys, "moved key")
            ),
            Self::Status {
                requests,
                old_ring_share,
                old_ring_clients: clients,
                lag_seconds,
                sweep_seconds,
            } => {
                match old_ring_share {
                    Some(share) => write!(
                        f,
                        "old ring: {} of {}",
                        percent(*share),
                        counted(*requests as usize, "request")
                    )?,
                    None => f.write_str("no requests for moved keys")?,
                }
                if !clients.is_empty() {
                    write!(f, ", from {}", clients[..clients.len().min(MOST_CLIENTS)].join(", "))?;
                }
                if clients.len() > MOST_CLIENTS {
                    write!(f, " and {} more", clients.len() - MOST_CLIENTS)?;
                }
                write!(
                    f,
                    "; lag {:.0} ms; a sweep takes {sweep_seconds:.1} s",
                    1000.0 * lag_seconds
                )
            }
            Self::Warning { .. } | Self::Finished(_) | Self::Stopped(_) => Ok(()),
        }
    }
}
