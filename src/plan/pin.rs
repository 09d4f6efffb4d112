//! A libketama file rewritten as a `stable` one.

use crate::dialect::{Dialect, POINTS_PER_DIGEST};
use crate::list::State;
use crate::measure::ServerFile;
use crate::reader::write::Rewriter;
use crate::report::error::{Error, ErrorKind};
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
        let old = self.ring()?;
        let stable = Dialect { rules: Dialect::STABLE.rules, ..old.dialect() };
        let client = old.list().state.client.clone();
        let state = State { is_pinned: true, client, ..State::default() };
        let mut rewriter = Rewriter::new(stable, &state);
        self.read(|text| {
            if ![Dialect::LIBKETAMA, stable].contains(&old.dialect()) {
                let reason =
                    "only the libketama and stable dialects can be pinned; `ketama plan` takes any";
                return Err(ErrorKind::CannotPin(reason).into());
            }
            let counted = old.servers().iter().zip(digests_of(&old));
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
