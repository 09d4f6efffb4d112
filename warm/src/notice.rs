//! What the engine tells the operator, as data. The command makes sentences of it, and the
//! simulator's operator follows it.

use std::time::Duration;

use crate::fault::Fault;
use crate::options::{Options, Part};
use crate::report::{Exit, Traffic};
use crate::side::Side;

/// Keys as they are hashed, each with the server on which it was met.
pub type Samples = Vec<(Vec<u8>, String)>;

/// The items that are not where the old ring puts them.
#[derive(Clone, Debug, PartialEq)]
pub struct Strays {
    pub count: u64,
    /// Of all the items in the scope.
    pub total: u64,
    /// A few whole keys, each with its server.
    pub examples: Vec<(Vec<u8>, String)>,
    pub cause: Cause,
    /// Of all items, to find a better dialect by.
    pub samples: Samples,
}

/// The likeliest reason for such items.
#[derive(Clone, Debug, PartialEq)]
pub enum Cause {
    /// The old ring explains no more items than chance would.
    WrongPlacement,
    /// The keys under these prefixes follow another ring. With the number of each.
    ForeignKeys(Vec<(Vec<u8>, u64)>),
    /// Most are where the new ring puts them.
    Switched,
    /// Most are where a client would keep a second copy.
    SecondCopies,
    Unknown,
}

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
        by: Origin,
    },
    Replaced {
        by: Origin,
    },
    OtherChange {
        by: Origin,
        rings: [String; 2],
    },
    /// A change with another prefix, whose scope shares keys with ours.
    OverlappingChange {
        by: Origin,
        key_prefix: Vec<u8>,
    },
    UnknownMarker {
        server: String,
    },
    OppositeChange,
    OtherParts {
        count: u8,
    },
    PartsMissing {
        parts: Vec<u8>,
    },
    OldRingLeft {
        by: Origin,
        ring: String,
    },
    NoChange,
    /// The change is being ended on this ring, or has been.
    EndBegun(Side),
    Unexplained(Strays),
    PrefixUnused,
    /// The files are not marked as for sessions, but the old one explains so many.
    MayBeForSessions {
        items: u64,
    },
    /// Before the change began.
    SwitchedUnwarmed {
        clients: Vec<String>,
    },
    /// `--force` was given, but a finished change has left all moved keys on their new servers.
    ForcedAfterFinish,
    /// The old servers hold so many moved keys, though the change was finished.
    OriginalsBack {
        items: u64,
    },
    /// The change was finished, but no old server has its marker any more.
    OldServersEmptied,
    /// Many keys have no copy, and clients of the new ring may have changed them unheard.
    CopiesMissing,
    /// The ring that was to be given up.
    RingInUse {
        ring: Side,
        clients: Vec<String>,
        are_items_gone: bool,
    },
    /// They used the old ring after the finish, and some of their deletes may not have been carried.
    LateClients {
        clients: Vec<String>,
    },
    CommandFailed {
        exit: Exit,
        ended_on: Option<Side>,
    },
    /// The run had nothing to move, and only ran the command.
    CommandFailedAlone {
        exit: Exit,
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
    SwitchedEarly,
    /// The deploy command has ended, and the change cannot. With the clients of each ring.
    StillFollowing {
        exit: Exit,
        clients: [Vec<String>; 2],
    },
    /// Only these idle connections, each as `host:port`, keep the change from ending.
    ConnectionsHeld {
        ring: Side,
        clients: Vec<String>,
    },
    CrawlerBusy {
        server: String,
    },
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
}

/// What the operator must know before taking a step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    /// Once the cause has been fixed.
    Always,
    /// Each such step is to be taken, all at the same time.
    WithOtherParts,
    ServerIsDead,
    AllOnOldRing,
    AllOnNewRing,
    ItemsAreLeftovers,
    ItemsAreForeign,
    ClientsKeepTwoCopies,
    FilesAreForSessions,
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
    Needs {
        files: u64,
        keys: u64,
        memory: u64,
        round_trip: Duration,
    },
    Progress {
        task: &'static str,
        done: u64,
        total: u64,
        left: Option<Duration>,
    },
    Ready {
        keys: usize,
    },
    /// In place of `Ready`, from a run that has taken over a rollout and cannot make its copies.
    FollowingWithoutCopies {
        keys: usize,
    },
    Status {
        traffic: Traffic,
        sweep: Duration,
    },
    CommandStarts,
    CommandEnded(Exit),
    Warning(Notice),
}

impl Event {
    pub fn begins_following(&self) -> bool {
        matches!(self, Self::Ready { .. } | Self::FollowingWithoutCopies { .. })
    }
}
