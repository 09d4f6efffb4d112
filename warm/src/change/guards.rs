//! Whether a command may go ahead, from the markers of the pool's latest change.

use crate::markers::marker::Marker;
use crate::notice::Reason;
use crate::options::{Mode, Options};
use crate::phase::Phase;
use crate::side::{NEW, OLD};

pub enum Permit {
    /// With the generation of the change.
    Begin(u64),
    /// From this part's last marker.
    Resume(Box<Marker>),
}

/// `parts` has each part's newest marker.
pub fn permit(parts: &[&Marker], rings: &[String; 2], options: &Options) -> Result<Permit, Reason> {
    let permit = match parts.first() {
        None => Permit::Begin(1),
        Some(any) if any.rings != *rings || any.part.of != options.part.of => {
            after_other_change(parts, rings, options)?
        }
        Some(_) => in_same_change(parts, options)?,
    };
    match (permit, options.mode) {
        (Permit::Begin(_), Mode::End(_)) => Err(Reason::NoChange),
        (permit, _) => Ok(permit),
    }
}

fn after_other_change(
    parts: &[&Marker],
    rings: &[String; 2],
    options: &Options,
) -> Result<Permit, Reason> {
    let any = parts[0];
    let begin = Ok(Permit::Begin(any.generation + 1));
    let has_all_parts = parts.len() == usize::from(any.part.of);
    let is_finished = has_all_parts && parts.iter().all(|part| part.phase == Phase::Ended(NEW));
    let is_unfinished = parts
        .iter()
        .any(|part| part.is_unfinished() || (part.phase == Phase::Ended(NEW) && !is_finished));
    if any.rings == *rings && is_finished {
        Ok(Permit::Resume(Box::new(Marker { part: options.part, ..any.clone() })))
    } else if options.is_forced {
        begin
    } else if is_finished && any.rings[OLD] == rings[OLD] && !matches!(options.mode, Mode::End(_)) {
        Err(Reason::OldRingLeft { by: any.origin(), ring: any.rings[NEW].clone() })
    } else if !is_unfinished {
        begin
    } else if any.rings == *rings {
        Err(Reason::OtherParts { count: any.part.of })
    } else if any.rings.iter().eq(rings.iter().rev()) {
        Err(Reason::OppositeChange)
    } else {
        Err(Reason::OtherChange { by: any.origin(), rings: any.rings.clone() })
    }
}

fn in_same_change(parts: &[&Marker], options: &Options) -> Result<Permit, Reason> {
    let any = parts[0];
    let own = parts.iter().copied().find(|part| part.part == options.part);
    let ending = parts.iter().find_map(|part| part.phase.ends_on());
    let is_own_finishing = own.is_some_and(|own| own.phase.ends_on() == Some(NEW));
    // The parts start again one by one, until some part has begun to delete.
    let generation = any.generation + u64::from(ending.is_some());
    match (options.mode, ending) {
        (Mode::End(ring), Some(kept)) if ring != kept => return Err(Reason::EndBegun(kept)),
        (Mode::End(_), _) => {}
        (_, Some(OLD)) => return Ok(Permit::Begin(generation)),
        // Whether the clients have gone back is checked first.
        _ if options.is_forced && !is_own_finishing => return Ok(Permit::Begin(generation)),
        _ => {}
    }
    let is_late =
        matches!(options.mode, Mode::End(_)) || parts.iter().any(|part| part.has_switched);
    match own {
        Some(own)
            if own.phase == Phase::Clearing
                && !own.has_switched
                && options.mode != Mode::End(OLD) =>
        {
            Ok(Permit::Begin(generation))
        }
        Some(own) => Ok(Permit::Resume(Box::new(own.clone()))),
        // It is too late to copy this part's keys, or its marker is lost: all that differs is in doubt.
        None if is_late => Ok(Permit::Resume(Box::new(Marker {
            id: String::new(),
            part: options.part,
            phase: Phase::Following,
            has_switched: true,
            in_use: None,
            has_ended: false,
            ..any.clone()
        }))),
        None => Ok(Permit::Begin(generation)),
    }
}
