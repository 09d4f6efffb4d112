//! Why a server cannot be used.

/// A text is the server's or the system's own.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    Unreachable(String),
    Closed,
    Silent,
    LogSilent,
    TooOld([u32; 3]),
    NoCas,
    NoListing,
    ConnectionLimit,
    NeedsPassword,
    WrongPassword,
    NeedsSasl,
    NeedsTls,
    Tls(String),
    Proxy,
    Redis,
    Unexpected(String),
}

impl Fault {
    pub fn may_be_death(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::Closed | Self::Silent)
    }
}
