//! Reading the journal that release 2.2.0 kept: a ledger for each old server, with CAS values but no digests.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::agreements::{Agreements, failure};
use super::journal::hashed;
use super::pool::Pool;
use super::rule::{ANY_CAS, Agreement, Held, NEW, OLD, Side, State, UNSEEN, other};
use super::servers::Servers;
use crate::io::output::Failure;

/// The key's length, the state, whether the original was retired, the size, the original's and the
/// copy's CAS values, and the copy's end. The key follows.
const HEAD: usize = 31;

/// `from` is the side of `pool` that was the journal's old ring.
pub fn read(
    directory: &Path,
    pool: &Pool,
    servers: &Servers,
    from: Side,
) -> Result<Agreements, Failure> {
    let mut all = Agreements::default();
    for source in 0..pool.names.len() as u32 {
        let ledger =
            match fs::read(directory.join(hashed(pool.name(source).as_bytes()) + ".ledger")) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                ledger => ledger.map_err(failure)?,
            };
        let mut rest = &ledger[..];
        // An entry that a kill cut short was not acted on.
        while let Some(head) = rest.split_off(..HEAD)
            && let Some(key) = rest.split_off(..usize::from(head[0]))
        {
            let number =
                |at: usize| head[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
            let Some(hashed) = pool.hashed(key) else { continue };
            let copy = pool.copies(other(from), hashed, 1)[0];
            let (mut nodes, mut agreement) = ([source, copy], Agreement::default());
            match (head[1], head[2]) {
                // Not copied, or settled for good.
                (0, _) | (1..=3, 1) => continue,
                (2, _) => {
                    agreement.held =
                        [7, 15].map(|at| Held { cas: number(at), expires: number(23) as u32 });
                    if servers.witness(copy).stats.may_have_renumbered() {
                        agreement.digest = UNSEEN;
                    }
                }
                // A copy that may have been written, or a key that was on two servers.
                (1 | 3, _) if from == OLD => {
                    (agreement.state, agreement.held[NEW].cas) = (State::Doubtful, ANY_CAS)
                }
                (1 | 3, _) => continue,
                _ => {
                    return Err(failure(io::Error::other(
                        "it is damaged; before the switch, --force starts afresh",
                    )));
                }
            }
            if from == NEW {
                nodes.reverse();
                agreement.held.reverse();
            }
            let id = all.id_of(key, nodes)?;
            all.set_size(id, number(3) as u32);
            all.record(id, agreement);
        }
    }
    Ok(all)
}
