//! Signals, and the deploy command to which they are passed on.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGTSTP};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;
use signal_hook::low_level::{emulate_default_handler, unregister};
use signal_hook::{SigId, flag};

use crate::host::Signal;
use crate::report::Exit;

enum Deploy {
    /// With the program and its arguments.
    Waiting(Vec<OsString>),
    Running(Child),
    Ended(Exit),
}

pub struct Signals {
    queue: SignalsInfo<WithRawSiginfo>,
    /// Spares asking the queue, which takes a system call, in every turn.
    has_news: Arc<AtomicBool>,
    taken: Vec<Signal>,
    /// The handlers by which a second interrupt ends the process at once. That is safe too.
    impatience: Vec<SigId>,
    deploy: Deploy,
}

impl Signals {
    pub fn new(command: Vec<OsString>) -> io::Result<Self> {
        let mut handled = vec![SIGINT, SIGTERM, SIGHUP, SIGTSTP];
        handled.retain(|&signal| ![SIGHUP, SIGTSTP].contains(&signal) || !is_ignored(signal));
        let queue = SignalsInfo::new(&handled)?;
        let has_news = Arc::<AtomicBool>::default();
        for signal in handled {
            flag::register(signal, has_news.clone())?;
        }
        let mut signals = Self {
            queue,
            has_news,
            taken: Vec::new(),
            impatience: Vec::new(),
            deploy: Deploy::Waiting(command),
        };
        signals.let_second_interrupt_kill()?;
        Ok(signals)
    }

    /// Not a second `SIGHUP`, since a closing terminal sends two.
    fn let_second_interrupt_kill(&mut self) -> io::Result<()> {
        let has_had_one = Arc::<AtomicBool>::default();
        for signal in [SIGINT, SIGTERM] {
            self.impatience.push(flag::register_conditional_default(signal, has_had_one.clone())?);
            self.impatience.push(flag::register(signal, has_had_one.clone())?);
        }
        Ok(())
    }

    pub fn take(&mut self) -> Option<Signal> {
        if self.has_news.swap(false, Ordering::Relaxed) {
            for information in self.queue.pending() {
                let number = information.si_signo;
                self.taken.push(if number == SIGTSTP {
                    Signal::Suspend
                } else {
                    Signal::Interrupt
                });
                // The terminal sends Ctrl-C and Ctrl-Z to the command by itself.
                let is_from_terminal = information.si_code > 0 && number != SIGHUP;
                if let Deploy::Running(child) = &self.deploy
                    && let Some(signal) = rustix::process::Signal::from_named_raw(number)
                    && !is_from_terminal
                    && number != SIGTSTP
                {
                    // It fails only if the command has just ended.
                    let _ = kill_process(Pid::from_child(child), signal);
                }
            }
        }
        self.taken.pop()
    }

    pub fn suspend(&self) {
        // It fails only for a signal that does not exist.
        let _ = emulate_default_handler(SIGTSTP);
    }

    pub fn start_command(&mut self) {
        let Deploy::Waiting(words) = &self.deploy else { return };
        // However often it is interrupted, `warm` must follow until the command has ended.
        for handler in self.impatience.drain(..) {
            unregister(handler);
        }
        self.deploy = match Command::new(&words[0]).args(&words[1..]).spawn() {
            Ok(child) => Deploy::Running(child),
            Err(error) => Deploy::Ended(Exit::NotStarted(error.to_string())),
        };
    }

    pub fn command_exit(&mut self) -> Option<Exit> {
        if let Deploy::Running(child) = &mut self.deploy
            && let Ok(Some(status)) = child.try_wait()
        {
            let signal = Exit::Signal(status.signal().unwrap_or_default());
            self.deploy = Deploy::Ended(status.code().map_or(signal, Exit::Code));
            // Without these handlers, every interrupt is just taken as a first one.
            let _ = self.let_second_interrupt_kill();
        }
        if let Deploy::Ended(exit) = &self.deploy { Some(exit.clone()) } else { None }
    }
}

/// As `SIGHUP` is under `nohup`.
fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
