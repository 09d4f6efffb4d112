//! A libketama file rewritten as a `stable` one.

mod balance;

use crate::dialect::{Dialect, POINTS_PER_DIGEST};
use crate::list::State;
use crate::measure::ServerFile;
use crate::reader::write::Rewriter;
use crate::report::error::{Error, ErrorKind};
use crate::report::warning::WarningKind;
use crate::ring::{Ring, Share};

/// A server file in the `stable` dialect, made from another.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pinned {
    /// The new file, with the comments of the old.
    pub text: Vec<u8>,
    /// The fraction of keys that it places elsewhere.
    pub moved: f64,
    /// The greatest ratio of a server's new share to what its old weight asks for.
    pub peak_to_fair: f64,
}

impl ServerFile {
    /// The list with exactly the same placement, in the dialect where a change to one server moves
    /// only that server's keys.
    pub fn pin(&self) -> Result<Pinned, Error> {
        self.pin_with(false, |ring| Ok(digests_of(ring)))
    }

    /// As [`pin`](Self::pin), with the counts adjusted until each share is close to what the
    /// weight asks for. The result is the same on every run, and cannot be balanced again, since
    /// its weights are no longer the target weights. [`plan`](Self::plan) does all this better.
    pub fn pin_balanced(&self) -> Result<Pinned, Error> {
        self.pin_with(true, |ring| {
            if ring.list().state.is_balanced {
                let reason = "it was balanced before, so its weights are counts of digests; use `ketama plan` with the target weights";
                return Err(ErrorKind::CannotPin(reason).into());
            }
            let is_repeat = |kind: &_| matches!(kind, WarningKind::RepeatedAddress(_) | WarningKind::RepeatedLabel(_));
            match ring.warnings().iter().find(|warning| is_repeat(warning.kind())) {
                Some(repeat) => Err(ErrorKind::CannotPin("a repeated address or name cannot be balanced").at(repeat.line())),
                None => Ok(ring.balanced_digests()?),
            }
        })
    }

    fn pin_with(
        &self,
        balances: bool,
        count_digests: impl Fn(&Ring) -> Result<Vec<u64>, Error>,
    ) -> Result<Pinned, Error> {
        let old = self.ring()?;
        let stable = Dialect { rules: Dialect::STABLE.rules, ..old.dialect() };
        let is_balanced = balances || old.list().state.is_balanced;
        let client = old.list().state.client.clone();
        let state = State { is_pinned: true, is_balanced, client, ..State::default() };
        let mut rewriter = Rewriter::new(stable, &state);
        self.read(|text| {
            if ![Dialect::LIBKETAMA, stable].contains(&old.dialect()) {
                let reason =
                    "only the libketama and stable dialects can be pinned; `ketama plan` takes any";
                return Err(ErrorKind::CannotPin(reason).into());
            }
            let counted = old.servers().iter().zip(count_digests(&old)?);
            let servers =
                counted.map(|(server, digests)| Some(server.clone().with_weight(digests)));
            rewriter.replace(text, old.list(), servers).map_err(as_pin_error)
        })?;
        let text = rewriter.finish()?;
        let new = Ring::parse(&text)?;
        let shares = old.shares().into_iter().zip(new.shares());
        let shares: Vec<Share> = shares.map(|(old, new)| Share { fair: old.fair, ..new }).collect();
        Ok(Pinned {
            text,
            moved: old.diff(&new).moved(),
            peak_to_fair: Share::peak_to_fair(&shares),
        })
    }
}

fn digests_of(ring: &Ring) -> Vec<u64> {
    ring.point_counts().iter().map(|&points| u64::from(points) / POINTS_PER_DIGEST as u64).collect()
}

fn as_pin_error(error: Error) -> Error {
    match error.kind() {
        ErrorKind::BadAddress { .. } => {
            ErrorKind::CannotPin("the address holds a character that a stable file cannot")
                .at(error.line())
        }
        _ => error,
    }
}
