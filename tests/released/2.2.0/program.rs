//! Written against release 2.2.0. Never edit it to suit a later one.

use std::fmt::Write;
use std::path::Path;

use ketama::{Endpoint, ErrorKind, Plan, ReplicaPlan, Ring, ServerFile};

pub fn run(path: &Path) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
    let (file, mut out) = (ServerFile::open(path)?, String::new());
    let ring = file.ring()?;
    let dialect = ring.dialect();
    writeln!(out, "{} {}", dialect.is_planned(), dialect.rebuilds_on_failure())?;
    let named: Vec<usize> = ring.servers_named("z0").collect();
    writeln!(out, "{} {named:?} {:?}", ring.fingerprint(), ring.replica_shares(2))?;
    if let Some(Endpoint::Host(host, port)) = ring.servers()[0].endpoint() {
        writeln!(out, "{host} {port:?}")?;
    }

    let wished = file.wishes_with(&["127.0.0.1:9 40 zone=z2"], &["127.0.0.1:1"])?;
    let Plan { text, replicas, uneven_hash, is_crowded, dropped, .. } =
        file.plan_for_replicas(Some(&wished), 1.0, 2)?;
    let ReplicaPlan { count, peak_to_fair, copies, short_zones, .. } = replicas.ok_or("none")?;
    writeln!(out, "{uneven_hash:?} {is_crowded} {dropped:?} {count} {short_zones:?}")?;
    writeln!(out, "{:.2} {}", peak_to_fair[1], copies.made >= copies.least_possible)?;

    let first_lines: Vec<&[u8]> = text.split_inclusive(|&byte| byte == b'\n').collect();
    let cut = Ring::parse(first_lines[..first_lines.len() - 3].concat()).unwrap_err();
    writeln!(out, "{}", matches!(cut.kind(), ErrorKind::NotAList(_)))?;
    Ok(out)
}
