//! Whether a server is a memcached that we can work with.

use crate::fault::Fault;
use crate::wire::OLDEST;
use crate::wire::counters::Counters;
use crate::wire::reply::{Reply, Table};

use super::connection::fault_of;

/// From its answer to `stats`.
pub fn check_kind(reply: &Reply) -> Result<(), Fault> {
    let stats = table_in(reply, Fault::Proxy)?;
    let is_proxy = stats.rows().any(|(name, _)| name.starts_with("proxy_"));
    match Counters::parse(stats) {
        Some(counters) if !is_proxy && counters.version < OLDEST => {
            Err(Fault::TooOld(counters.version))
        }
        Some(_) if !is_proxy => Ok(()),
        _ => Err(Fault::Proxy),
    }
}

/// From its answer to `stats settings`, which ElastiCache Serverless refuses.
pub fn check_settings(reply: &Reply) -> Result<&Table, Fault> {
    let settings = table_in(reply, Fault::NoListing)?;
    let is_off = |name: &str| settings.get(name) == Some("no");
    if is_off("cas_enabled") {
        Err(Fault::NoCas)
    } else if is_off("lru_crawler") || is_off("dump_enabled") {
        Err(Fault::NoListing)
    } else {
        Ok(settings)
    }
}

/// `if_refused` is what a refusal of that command shows.
pub fn table_in(reply: &Reply, if_refused: Fault) -> Result<&Table, Fault> {
    match reply {
        Reply::Table(table) => Ok(table),
        Reply::Other(answer) => match fault_of(answer) {
            Fault::Unexpected(_) if answer.contains("ERROR") => Err(if_refused),
            fault => Err(fault),
        },
        _ => Err(if_refused),
    }
}
