//! Where a change stands.

use serde::{Deserialize, Serialize};

use crate::side::{NEW, OLD, Side};

/// A change goes through these in order. Whether it is ready, and which ring is in use, can change
/// at any time, so neither is a phase.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
pub enum Phase {
    /// Items from before the change may still be where the new ring would read them.
    #[default]
    Clearing,
    Copying,
    /// The change has been ready, so clients may have switched.
    Following,
    /// The change ends on this ring, and the other ring's items are being deleted.
    Ending(Side),
    Ended(Side),
}

impl Phase {
    /// Whether the operator has been told that clients may switch.
    pub fn has_been_ready(self) -> bool {
        self >= Self::Following
    }

    /// The ring that is kept, once that is settled.
    pub fn ends_on(self) -> Option<Side> {
        match self {
            Self::Ending(side) | Self::Ended(side) => Some(side),
            Self::Clearing | Self::Copying | Self::Following => None,
        }
    }
}

/// The `stage` of markers and of `--status`.
impl From<Phase> for &'static str {
    fn from(phase: Phase) -> Self {
        match phase {
            Phase::Clearing => "clearing",
            Phase::Copying => "copying",
            Phase::Following => "following",
            Phase::Ending(OLD) => "aborting",
            Phase::Ending(_) => "finishing",
            Phase::Ended(OLD) => "aborted",
            Phase::Ended(_) => "finished",
        }
    }
}

impl TryFrom<String> for Phase {
    type Error = String;

    fn try_from(stage: String) -> Result<Self, String> {
        match stage.as_str() {
            "clearing" => Ok(Self::Clearing),
            "copying" => Ok(Self::Copying),
            // Release 2.4.0 wrote "copied" after a first pass.
            "following" | "copied" => Ok(Self::Following),
            "aborting" => Ok(Self::Ending(OLD)),
            "finishing" => Ok(Self::Ending(NEW)),
            "aborted" => Ok(Self::Ended(OLD)),
            "finished" => Ok(Self::Ended(NEW)),
            _ => Err(stage),
        }
    }
}
