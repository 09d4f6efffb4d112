//! `ketama warm --json`, following beside a test.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::time::{Duration, Instant};

use serde_json::Value;

const PATIENCE: Duration = Duration::from_secs(180);

pub struct Following {
    child: Child,
    events: Receiver<Value>,
    pub seen: Vec<Value>,
}

impl Following {
    pub fn spawn(warm: &mut Command) -> Self {
        if !warm.get_args().any(|word| word == "--follow") {
            warm.arg("--follow");
        }
        warm.arg("--json").stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = warm.spawn().unwrap();
        let events = child.stdout.take().unwrap();
        Self::reading(child, events)
    }

    /// With a shell script for its deploy command.
    pub fn around(warm: &mut Command, script: &str) -> Self {
        warm.args(["--json", "--", "sh", "-ec", script]);
        let mut child = warm.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let events = child.stderr.take().unwrap();
        Self::reading(child, events)
    }

    fn reading(child: Child, stream: impl Read + Send + 'static) -> Self {
        let (sender, events) = channel();
        let lines = BufReader::new(stream).lines().map_while(Result::ok);
        // The notes on an imported file are plain text.
        let mut parsed = lines.filter_map(|line| serde_json::from_str(&line).ok());
        std::thread::spawn(move || parsed.try_for_each(|event| sender.send(event)));
        Self { child, events, seen: Vec::new() }
    }

    /// Returns once it is ready.
    pub fn start(warm: &mut Command) -> Self {
        let mut following = Self::spawn(warm);
        following.wait_for("ready", pause);
        following
    }

    /// Until it comes, `meanwhile` is called over and over.
    pub fn next(&mut self, mut meanwhile: impl FnMut()) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.events.try_recv() {
                Ok(event) => {
                    self.seen.push(event.clone());
                    return event;
                }
                Err(TryRecvError::Empty) if Instant::now() < deadline => meanwhile(),
                Err(_) => panic!("nothing after {:#?}", self.seen.last()),
            }
        }
    }

    /// The next event of this kind.
    pub fn wait_for(&mut self, kind: &str, mut meanwhile: impl FnMut()) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let event = self.next(&mut meanwhile);
            if event["event"] == kind {
                return event;
            }
            assert!(Instant::now() < deadline, "no {kind}, but {event}");
        }
    }

    /// The first warning for this reason, which may have come already.
    pub fn warning(&mut self, reason: &str, mut meanwhile: impl FnMut()) -> Value {
        loop {
            if let Some(warning) = self.seen.iter().find(|event| event["reason"] == reason) {
                return warning.clone();
            }
            self.wait_for("warning", &mut meanwhile);
        }
    }

    pub fn wait_for_the_finish(&mut self, meanwhile: impl FnMut()) -> Value {
        let report = self.wait_for("finished", meanwhile);
        assert!(self.child.wait().unwrap().success());
        report
    }

    /// The last event, and the exit status.
    pub fn wait_for_the_end(&mut self, mut meanwhile: impl FnMut()) -> (Value, i32) {
        loop {
            let event = self.next(&mut meanwhile);
            if event["event"] == "finished" || event["event"] == "stopped" {
                return (event, self.child.wait().unwrap().code().unwrap());
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: i32) {
        unsafe { libc::kill(self.child.id() as i32, signal) };
    }

    pub fn interrupt(&mut self) -> Value {
        self.signal(libc::SIGINT);
        self.wait_for_the_stop()
    }

    pub fn wait_for_the_stop(&mut self) -> Value {
        let report = self.wait_for("stopped", pause);
        assert_eq!(self.child.wait().unwrap().code(), Some(1));
        report
    }
}

pub fn pause() {
    std::thread::sleep(Duration::from_millis(5));
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
