//! Whether a command may go ahead, from the markers of the pool's latest change.

use crate::marker::Marker;
use crate::notice::Reason;
use crate::options::{Mode, Options};
use crate::report::Stage;

pub enum Start {
    /// With the generation of the change.
    Afresh(u64),
    /// From this part's last marker.
    Resume(Box<Marker>),
    Finished,
}

/// `parts` has each part's marker.
pub fn start_of(
    parts: &[&Marker],
    rings: &[String; 2],
    options: &Options,
) -> Result<Start, Reason> {
    let is_finish = options.mode == Mode::Finish;
    let afresh = |generation: u64| {
        if is_finish { Err(Reason::NoFirstPass) } else { Ok(Start::Afresh(generation)) }
    };
    let Some(&any) = parts.first() else { return afresh(1) };
    let is_finished = parts.len() == usize::from(any.part.of)
        && parts.iter().all(|part| part.stage == Stage::Finished);
    // No client was told to switch, and none was seen to.
    let never_began = parts.iter().all(|part| part.stage < Stage::Copied && !part.has_switched);
    let (next, is_forced) = (any.generation + 1, options.is_forced && !is_finish);

    if any.rings != *rings {
        let is_opposite = any.rings.iter().eq(rings.iter().rev());
        let has_left = any.rings[0] == rings[0] && any.rings[1] != rings[0];
        return match any.stage {
            _ if is_forced || never_began => afresh(next),
            _ if is_finished && has_left && !is_finish => {
                Err(Reason::OldRingLeft { by: any.origin(), ring: any.rings[1].clone() })
            }
            _ if is_finished => afresh(next),
            _ if is_opposite => Err(Reason::OppositeChange),
            _ => Err(Reason::OtherChange { by: any.origin(), rings: any.rings.clone() }),
        };
    }
    if any.part.of != options.part.of {
        return match () {
            () if is_forced || never_began => afresh(next),
            () if is_finished => Ok(Start::Finished),
            () => Err(Reason::OtherParts { count: any.part.of }),
        };
    }
    let Some(&own) = parts.iter().find(|part| part.part == options.part) else {
        let is_late = parts
            .iter()
            .any(|part| part.has_switched || (is_finish && part.stage >= Stage::Copied));
        // It is too late to copy this part's keys, or its marker is lost: all that differs is in doubt.
        let fallback = Marker {
            id: String::new(),
            part: options.part,
            stage: Stage::Copied,
            has_ended: false,
            has_cleared_share: false,
            is_mixed: true,
            ..any.clone()
        };
        return if is_late && !is_forced {
            Ok(Start::Resume(Box::new(fallback)))
        } else {
            afresh(if is_late { next } else { any.generation })
        };
    };
    match (own.stage, options.mode) {
        (Stage::Clearing, _) if !own.has_switched => afresh(any.generation),
        _ if is_forced => afresh(next),
        (Stage::Finished, Mode::Follow) => Ok(Start::Finished),
        _ => Ok(Start::Resume(Box::new(own.clone()))),
    }
}
