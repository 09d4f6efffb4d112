//! For each reason to stop or to warn, the commands that the operator can run next.

use crate::fault::Fault;
use crate::notice::{Advice, Cause, Notice, Reason, Strays, When};
use crate::options::{Mode, Options};
use crate::scope::{SESSION_PREFIX, Unexplained as Answer};
use crate::side::{NEW, OLD};

/// `given` is the command that met the reason.
pub fn advise(reason: Reason, given: &Options) -> Notice {
    let advice = advice_for(&reason, given);
    Notice { reason, advice }
}

/// The given command, changed.
fn step(given: &Options, when: When, change: impl FnOnce(&mut Options)) -> Advice {
    let mut command = given.clone();
    change(&mut command);
    Advice { when, command }
}

fn in_mode(given: &Options, when: When, mode: Mode) -> Advice {
    step(given, when, |next| {
        next.mode = mode;
        next.is_dry = false;
        next.is_forced = false;
    })
}

fn advice_for(reason: &Reason, given: &Options) -> Vec<Advice> {
    use Reason::*;
    let again = step(given, When::Always, |_| {});
    // Once a run has discarded the earlier change, the next must not discard that run's.
    let go_on = step(given, When::Always, |next| next.is_forced = false);
    let finish = in_mode(given, When::AllOnNewRing, Mode::End(NEW));
    let abort = in_mode(given, When::AllOnOldRing, Mode::End(OLD));
    let start_again = step(given, When::AllOnOldRing, |next| {
        next.is_forced = true;
        if next.mode != Mode::Deploy {
            next.mode = Mode::Follow;
        }
    });
    match reason {
        Server { server, fault } if fault.may_be_death() => {
            let without =
                step(given, When::ServerIsDead, |next| next.scope.down.push(server.clone()));
            vec![without, again]
        }
        // The same command would only fail again.
        Server {
            fault:
                Fault::NeedsPassword | Fault::NeedsSasl | Fault::Proxy | Fault::Redis | Fault::Tls(_),
            ..
        } => Vec::new(),
        Server { .. } | TooFewFiles { .. } => vec![again],
        NotDown { server } | ServerBack { server } => {
            vec![step(given, When::Always, |next| next.scope.down.retain(|name| name != server))]
        }
        AlreadyRunning { .. } | Replaced { .. } => vec![in_mode(given, When::Always, Mode::Status)],
        OtherChange { .. }
        | OverlappingChange { .. }
        | UnknownMarker { .. }
        | OldRingLeft { .. } => vec![start_again],
        OppositeChange => {
            let reversed = |mut advice: Advice, mode: Mode| {
                advice.command.is_reversed = true;
                advice.command.mode = mode;
                advice
            };
            vec![reversed(abort, Mode::End(NEW)), reversed(finish, Mode::End(OLD))]
        }
        &OtherParts { count } => vec![step(given, When::Always, |next| {
            next.part.number = next.part.number.min(count);
            next.part.of = count;
            if next.mode == Mode::Deploy {
                next.mode = Mode::Follow;
            }
        })],
        NoChange if given.mode == Mode::End(NEW) => {
            vec![in_mode(given, When::AllOnOldRing, Mode::Follow)]
        }
        EndBegun(OLD) => vec![abort],
        EndBegun(_) | OriginalsBack { .. } | OldServersEmptied | CopiesMissing => {
            vec![start_again, finish]
        }
        ForcedAfterFinish => vec![go_on],
        SwitchedUnwarmed { .. } if given.is_forced => vec![go_on],
        SwitchedUnwarmed { .. } => vec![step(given, When::AllOnOldRing, |_| {})],
        MayBeForSessions { .. } => vec![
            step(given, When::FilesAreForSessions, |next| {
                next.scope.key_prefix = SESSION_PREFIX.into()
            }),
            step(given, When::ItemsAreForeign, |next| next.scope.leave.push(SESSION_PREFIX.into())),
        ],
        Unexplained(strays) => advice_for_strays(strays, given),
        RingInUse { ring: OLD, are_items_gone: true, .. } => vec![start_again, finish],
        RingInUse { ring: OLD, .. } | ConnectionsHeld { ring: OLD, .. } => vec![finish],
        RingInUse { .. } | ConnectionsHeld { .. } => vec![abort],
        LateClients { .. } => vec![finish],
        CommandFailed { ended_on: Some(_), .. } | CommandFailedAlone { .. } => vec![go_on],
        CommandFailed { .. } => vec![abort, finish, go_on],
        Unwatched { .. } | RingsAlike if matches!(given.mode, Mode::Follow | Mode::Deploy) => {
            vec![finish]
        }
        WrongRing { .. } if given.mode == Mode::End(NEW) => vec![finish],
        WrongRing { .. } if given.mode == Mode::Deploy => vec![abort, finish],
        &NotReady { idle_part: Some(part) } => {
            vec![step(given, When::Always, |next| {
                next.mode = Mode::Follow;
                next.part = part;
            })]
        }
        PartsMissing { parts } => {
            // A follower only warns, and goes on.
            let own = matches!(given.mode, Mode::End(_)).then_some(&given.part.number);
            let run_part = |&number: &u8| {
                step(&go_on.command, When::WithOtherParts, |next| next.part.number = number)
            };
            parts.iter().chain(own).map(run_part).collect()
        }
        NotReady { .. } | Interrupted { .. } => vec![go_on],
        _ => Vec::new(),
    }
}

fn advice_for_strays(strays: &Strays, given: &Options) -> Vec<Advice> {
    let answer = |when: When, answer: Answer| {
        step(given, when, |next| next.scope.unexplained = Some(answer))
    };
    let delete = answer(When::ItemsAreLeftovers, Answer::Delete);
    let leave = answer(When::ItemsAreForeign, Answer::Leave);
    match &strays.cause {
        Cause::ForeignKeys(prefixes) => {
            let prefixes = prefixes.iter().map(|(prefix, _)| prefix.clone());
            vec![
                step(given, When::ItemsAreForeign, |next| next.scope.leave.extend(prefixes)),
                delete,
            ]
        }
        Cause::SecondCopies => {
            vec![
                step(given, When::ClientsKeepTwoCopies, |next| next.scope.replicas = 1),
                delete,
                leave,
            ]
        }
        Cause::WrongPlacement | Cause::Switched | Cause::Unknown => vec![delete, leave],
    }
}
