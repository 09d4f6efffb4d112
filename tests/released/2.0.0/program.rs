//! Written against release 2.0.0. Edit it only by an upgrade step in CHANGELOG.md.

use std::fmt::Write;
use std::path::Path;

use ketama::{
    Agreement, Change, Dialect, Diff, Error, ErrorKind, Mending, OriginalReading, Pinned, Point,
    Range, Replicas, Ring, Server, ServerFile, Share, Transfer, Warning, WarningKind,
};

fn shareable<T: Send + Sync + Clone + std::fmt::Debug + std::panic::RefUnwindSafe>(_: &T) {}

fn describe(ring: &Ring) -> String {
    shareable(ring);
    let server: &Server = &ring.servers()[ring.lookup("user:1")];
    let replicas: Replicas<'_> = ring.replicas(b"user:1");
    shareable(&replicas.clone().collect::<Vec<usize>>());
    let Point { position, server: holder } = ring.points().next().unwrap();
    let Range { first, last, server: owner } = ring.ranges().next().unwrap();
    let shares: Vec<Share> = ring.shares();
    format!(
        "{} {} {:?}\n{:?}\n{:?}\n",
        ring.dialect(),
        ring.dialect().name(),
        (server.address(), server.address_bytes().len(), server.weight(), server.name()),
        (
            ring.lookup_many(&["a", "b", "c", "d", "e"]),
            ring.lookup_skipping("a", |server| server == 0),
            (replicas.len(), replicas.collect::<Vec<_>>()),
            ring.owner(ring.position("a")),
            ring.check_for_ketama_h().is_ok(),
        ),
        (
            (position, holder, ring.points().len(), first, last, owner),
            (shares[0].points, shares[0].actual, shares[0].fair),
            (Share::peak_to_fair(&shares), Share::peak_to_mean(&shares)),
        )
    )
}

fn compare(diff: &Diff<'_>) -> String {
    let Transfer { first, last, from, to } = diff.transfers().unwrap().next().unwrap();
    let Change { server, old_weight, new_weight, kept, gained, lost, .. } = &diff.changes()[0];
    format!(
        "{:?}\n{:?}\n",
        (
            diff.moved(),
            diff.needless(),
            diff.least_possible(),
            diff.moved_by_modulo(),
            diff.is_exact()
        ),
        (first, last, from, to, server.address(), old_weight, new_weight, kept, gained, lost)
    )
}

pub fn run(path: &Path) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
    let mut out = describe(&Ring::open(path)?);
    out += &describe(&Ring::new([("a:1", 2), ("b:1", 1)])?);
    const DIALECTS: [Dialect; 9] = [
        Dialect::LIBKETAMA,
        Dialect::STABLE,
        Dialect::LIBMEMCACHED,
        Dialect::LIBMEMCACHED_CONSISTENT,
        Dialect::TWEMPROXY,
        Dialect::SPYMEMCACHED,
        Dialect::DALLI,
        Dialect::NGINX,
        Dialect::HAPROXY,
    ];
    for dialect in DIALECTS {
        assert_eq!(dialect.to_string().parse::<Dialect>()?, dialect);
        let ring = Ring::with_dialect(dialect, [("10.0.0.1:11211", 4), ("10.0.0.2:1", 9)])?;
        let next = ring.with_server(Server::new("10.0.0.3:1", 5))?.without_server("10.0.0.2:1")?;
        out += &(describe(&next) + &compare(&ring.diff(&next)));
    }
    out += &describe(&Ring::with_dialect(Dialect::default(), [Server::new("a", 1).named("b")])?);

    let misread = Ring::parse("a:1 600\nb:1 300")?;
    let warning: &Warning = &misread.warnings()[0];
    if let WarningKind::MisreadWeight { written, used, .. } = warning.kind() {
        let is_reported = misread.warning_report(path).unwrap().contains(&warning.in_file(path));
        writeln!(out, "{written} {used} {:?} {is_reported}", warning.line())?;
    }
    let error: Error = Ring::parse("a:1 5\nb:1 many\n").unwrap_err();
    if let ErrorKind::BadWeight { text, .. } = error.kind() {
        writeln!(out, "{text} {:?} {:?}", error.line(), error.path())?;
    }

    let file = ServerFile::open(path)?;
    let Mending { moved, unclear_lines, .. } = file.mending()?;
    writeln!(
        out,
        "{moved} {unclear_lines:?} {}",
        file.original_reading() == OriginalReading::Same
    )?;
    let Pinned { text, moved, peak_to_fair, .. } = file.pin()?;
    writeln!(out, "{moved} {peak_to_fair} {}", describe(&Ring::parse(text)?))?;
    let ring = file.ring()?;
    let sample =
        |key: u32| (key.to_string(), ring.servers()[ring.lookup(key.to_string())].address());
    let ranking: Vec<Agreement> = file.identify(&(0..300).map(sample).collect::<Vec<_>>())?;
    writeln!(out, "{:?} {}", ranking[0].dialect.map(|dialect| dialect.name()), ranking[0].matches)?;
    writeln!(out, "{:?} {}", ketama::jump_bucket(12345, 100), ketama::redis_slot("user:1"))?;
    Ok(out)
}
