//! What the engine tells the operator, as data. The command makes sentences of it, and the
//! simulator's operator follows it.

use std::time::Duration;

use crate::fault::Fault;
use crate::options::{Mode, Options, Part};
use crate::report::Traffic;

/// Keys as they are hashed, each with the server on which it was met.
pub type Samples = Vec<(Vec<u8>, String)>;

/// Who runs a change, or last did.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub user: String,
    pub host: String,
    pub began: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reason {
    Server {
        server: String,
        fault: Fault,
    },
    NotDown {
        server: String,
    },
    ServerBack {
        server: String,
    },
    NoServerLeft,
    TooFewFiles {
        needed: u64,
        limit: u64,
    },
    OutOfMemory,
    AlreadyRunning {
        by: Option<Origin>,
    },
    Replaced {
        by: Origin,
    },
    OtherChange {
        by: Origin,
        rings: [String; 2],
    },
    OppositeChange,
    OtherParts {
        count: u8,
    },
    PartsDiffer,
    PartsMissing {
        parts: Vec<u8>,
    },
    OldRingLeft {
        by: Origin,
        ring: String,
    },
    NoFirstPass,
    WrongPlacement {
        keys: u64,
        placed: u64,
        by_chance: f64,
        sessions: u64,
        samples: Samples,
    },
    ForeignKeys {
        prefixes: Vec<(Vec<u8>, u64)>,
    },
    PrefixUnused,
    /// Before the change began. With no clients, it is the items that show it.
    SwitchedUnwarmed {
        clients: Vec<String>,
        arrived: u64,
        moving: u64,
    },
    SwitchedEarly,
    OldRingInUse {
        clients: Vec<String>,
        are_originals_gone: bool,
    },
    WrongRing {
        clients: Vec<String>,
        samples: Samples,
    },
    ItemsRefused {
        server: String,
        items: u64,
        answer: String,
    },
    KeysUnreachable {
        server: String,
        items: u64,
    },
    Interrupted {
        is_settled: bool,
    },
    /// With the first part that no run is live for, if there is one.
    NotReady {
        idle_part: Option<Part>,
    },

    // These never end a run.
    ServerLost {
        server: String,
        fault: Fault,
    },
    ServerReturned {
        server: String,
    },
    ServerLeftOut {
        server: String,
    },
    Unwatched {
        server: String,
        answer: String,
    },
    /// With the servers that are down, both rings put every key in the same place.
    RingsAlike,
    LinesDropped {
        server: String,
    },
    ServerEmptied {
        server: String,
    },
    Behind {
        lag: Duration,
    },
    WillEvict {
        server: String,
        items: u64,
        held: u64,
    },
    StandInsCleared {
        items: u64,
    },
    DoNotSuspend,
}

/// What the operator must know before taking a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    /// Once the cause has been mended.
    Always,
    /// Each such step is to be taken, all at the same time.
    WithOtherParts,
    ServerIsDead,
    AllOnOldRing,
    AllOnNewRing,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Advice {
    pub when: When,
    pub command: Options,
}

#[derive(Clone, Debug)]
pub struct Notice {
    pub reason: Reason,
    /// The first whose condition holds is the one to take.
    pub advice: Vec<Advice>,
}

#[derive(Clone, Debug)]
pub enum Event {
    Needs { files: u64, keys: u64, memory: u64, round_trip: Duration },
    Progress { task: &'static str, done: u64, total: u64, left: Option<Duration> },
    Ready { keys: usize },
    Status { traffic: Traffic, sweep: Duration },
    Warning(Notice),
}

impl Notice {
    /// `given` is the command that met the reason.
    pub fn new(reason: Reason, given: &Options) -> Self {
        use {Mode::*, Reason::*, When::*};
        let step = |when: When, change: &dyn Fn(&mut Options)| {
            let mut command = Options { is_forced: false, ..given.clone() };
            change(&mut command);
            Advice { when, command }
        };
        let again = Advice { when: Always, command: given.clone() };
        let run = |when: When, mode: Mode| {
            step(when, &|next| {
                next.mode = mode;
                next.is_dry = false;
            })
        };
        let afresh = step(AllOnOldRing, &|next| {
            next.is_forced = true;
            next.mode = if next.mode == Status { Follow } else { next.mode };
        });
        let restart = step(AllOnOldRing, &|next| (next.mode, next.is_forced) = (Follow, true));
        let advice = match &reason {
            Server { server, fault } if fault.may_be_death() => {
                vec![step(ServerIsDead, &|next| next.scope.down.push(server.clone())), again]
            }
            NotDown { server } | ServerBack { server } => {
                vec![step(Always, &|next| next.scope.down.retain(|name| name != server))]
            }
            AlreadyRunning { .. } | Replaced { .. } => vec![run(Always, Status)],
            OtherChange { .. } | OldRingLeft { .. } if given.mode == Finish => vec![restart],
            OtherChange { .. } | OldRingLeft { .. } | SwitchedUnwarmed { .. } => vec![afresh],
            OppositeChange => {
                vec![step(Always, &|next| (next.mode, next.is_reversed) = (Follow, true))]
            }
            OtherParts { count } => vec![step(Always, &|next| {
                (next.part.number, next.part.of) = (next.part.number.min(*count), *count);
            })],
            NoFirstPass => vec![run(AllOnOldRing, Follow)],
            ForeignKeys { prefixes } => {
                let leave = prefixes.iter().map(|(prefix, _)| prefix.clone());
                vec![step(Always, &|next| next.scope.leave.extend(leave.clone()))]
            }
            OldRingInUse { are_originals_gone: true, .. } => {
                vec![restart, run(AllOnNewRing, Finish)]
            }
            OldRingInUse { .. } => vec![run(AllOnNewRing, Finish)],
            Unwatched { .. } | RingsAlike if given.mode == Follow => {
                vec![run(AllOnNewRing, Finish)]
            }
            WrongRing { .. } if given.mode == Finish => vec![run(AllOnNewRing, Finish)],
            ServerEmptied { .. } if given.mode == Follow => vec![restart],
            &NotReady { idle_part: Some(part) } => {
                vec![step(Always, &|next| (next.mode, next.part) = (Follow, part))]
            }
            NotReady { .. } => vec![again],
            // The same command would only fail again.
            Server {
                fault: Fault::NeedsPassword | Fault::NeedsSasl | Fault::Proxy | Fault::Tls(_),
                ..
            } => Vec::new(),
            Server { .. } | TooFewFiles { .. } | PartsDiffer => vec![again],
            PartsMissing { parts } => parts
                .iter()
                // A follower only warns, and goes on.
                .chain([&given.part.number].into_iter().filter(|_| given.mode != Follow))
                .map(|&number| step(WithOtherParts, &|next| next.part.number = number))
                .collect(),
            Interrupted { .. } | ItemsRefused { .. } => vec![again],
            _ => Vec::new(),
        };
        Self { reason, advice }
    }
}
