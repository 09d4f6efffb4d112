//! A line on the terminal that shows that a long command is at work, and at what.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

const SHOWN_AFTER: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);

struct Line {
    task: String,
    /// How many lines or items the task has dealt with, if it counts any.
    done: u64,
    unit: &'static str,
    is_drawn: bool,
    /// When the terminal last had something else to show.
    quiet_since: Option<Instant>,
}

static LINE: Mutex<Line> =
    Mutex::new(Line { task: String::new(), done: 0, unit: "", is_drawn: false, quiet_since: None });

fn line() -> MutexGuard<'static, Line> {
    LINE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn start() {
    if !io::stderr().is_terminal() {
        return;
    }
    let start = Instant::now();
    // Without a thread there is no progress, which is no reason to fail.
    let _ = thread::Builder::new().stack_size(64 << 10).spawn(move || {
        loop {
            thread::sleep(TICK);
            let mut line = line();
            if !line.task.is_empty() && line.quiet_since.unwrap_or(start).elapsed() >= SHOWN_AFTER {
                let done = if line.done > 0 {
                    format!(", {} {}", line.unit, line.done)
                } else {
                    String::new()
                };
                let _ = write!(
                    io::stderr(),
                    "\r\x1b[Kketama: {}{done}, {} s",
                    line.task,
                    start.elapsed().as_secs()
                );
                line.is_drawn = true;
            }
        }
    });
}

/// An empty task shows nothing.
pub fn now(task: impl Into<String>) {
    let mut line = line();
    (line.task, line.done) = (task.into(), 0);
}

pub fn count(unit: &'static str, more: usize) {
    let mut line = line();
    (line.unit, line.done) = (unit, line.done + more as u64);
}

/// Wipes the line, and keeps it away for a while: something else is about to use the terminal.
pub fn clear_line() {
    let mut line = line();
    line.quiet_since = Some(Instant::now());
    if std::mem::take(&mut line.is_drawn) {
        let _ = write!(io::stderr(), "\r\x1b[K");
    }
}

/// Standard output, which makes way if it is the terminal too.
pub struct Stdout(pub io::StdoutLock<'static>);

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.is_terminal() {
            clear_line();
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
