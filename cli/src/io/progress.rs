//! A line on the terminal that shows that a long command is at work, and at what.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const SHOWN_AFTER: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);

const WAITING: &str = "ketama: {msg}, {elapsed}";
const READING: &str = "ketama: {msg}, line {pos}, {elapsed}";
const ADVANCING: &str = "ketama: {msg} [{bar:20}] {pos} of about {len} items, {eta} left";

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

fn lock() -> MutexGuard<'static, Option<ProgressBar>> {
    BAR.lock().unwrap_or_else(PoisonError::into_inner)
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are valid").progress_chars("=> ")
}

/// Starts a task. It is shown only if it takes a while, and only on a terminal.
pub fn now(task: &'static str) {
    end();
    if !io::stderr().is_terminal() {
        return;
    }
    let bar = ProgressBar::hidden().with_style(style(WAITING)).with_message(task);
    *lock() = Some(bar.clone());
    // Without a thread there is no progress, which is no reason to fail.
    let _ = thread::Builder::new().spawn(move || {
        thread::sleep(SHOWN_AFTER);
        let _no_end_meanwhile = lock();
        if !bar.is_finished() {
            bar.set_draw_target(ProgressDrawTarget::stderr());
            bar.enable_steady_tick(TICK);
        }
    });
}

pub fn count_lines(more: usize) {
    if let Some(bar) = &*lock() {
        bar.set_style(style(READING));
        bar.inc(more as u64);
    }
}

/// `total` is 0 while it is not known.
pub fn advance(task: &'static str, done: u64, total: u64) {
    if lock().as_ref().is_none_or(|bar| bar.message() != task) {
        now(task);
    }
    if let Some(bar) = lock().as_ref().filter(|_| total > 0) {
        bar.set_style(style(ADVANCING));
        bar.set_length(total);
        bar.set_position(done);
    }
}

pub fn end() {
    if let Some(bar) = lock().take() {
        bar.finish_and_clear();
    }
}

/// Takes the line away while `print` uses the terminal.
pub fn make_way(print: impl FnOnce()) {
    match &*lock() {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}

/// Standard output. If that is the terminal too, it shows the progress well enough by itself.
pub struct Stdout(pub io::StdoutLock<'static>);

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.is_terminal() {
            end();
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
