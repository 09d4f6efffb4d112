//! Saying why the items are not where the old ring puts them.

use ketama::ServerFile;

use super::fit::Fit;
use super::pool::Pool;
use super::rule::OLD;
use super::survey::{Survey, Surveys};
use crate::io::output::{Failure, counted, printable};
use crate::logs::filter::SESSION_PREFIX;

fn quoted(prefix: &[u8]) -> String {
    format!("\"{}\"", printable(&String::from_utf8_lossy(prefix)))
}

/// Fails if the items are not the old ring's, or not all of them.
pub fn check_fit(pool: &Pool, surveys: &Surveys, old_file: &ServerFile) -> Result<(), Failure> {
    let total =
        |count: fn(&Survey) -> u64| surveys.iter().map(|(_, survey)| count(survey)).sum::<u64>();
    let mut fit = Fit::default();
    surveys.iter().for_each(|(_, survey)| fit.merge(&survey.fit));
    let mut foreign = fit.foreign_prefixes();
    let sessions = total(|survey| survey.sessions);
    // PHP never hashes this prefix, which is known even of a few keys, or of a single server.
    let session_prefix = [&pool.scope.key_prefix, SESSION_PREFIX.as_bytes()].concat();
    if sessions > 0 && !foreign.iter().any(|(prefix, _)| session_prefix.starts_with(prefix)) {
        foreign.push((&session_prefix, sessions));
    }

    let mut lines = Vec::new();
    if fit.all.is_no_better_than_chance() && !fit.has_followers() {
        lines.push(format!(
            "the items are not where the old ring puts them: {} of {} are on a server that either ring names, and chance would give about {:.0}. The dialect or the key prefix is probably wrong.",
            fit.all.placed, fit.all.keys, fit.all.by_chance
        ));
        lines.push(identify(pool, surveys, old_file));
        if sessions > 0 {
            lines.push(format!("Some are PHP sessions, which need --key-prefix {SESSION_PREFIX} with their own file, or --leave {SESSION_PREFIX} with another."));
        }
        lines.push(
            "For a client that no dialect describes, --anywhere takes items wherever they are."
                .into(),
        );
    } else if !foreign.is_empty() {
        lines.push("some keys do not follow the old ring, and may belong to another ring on the same servers:".into());
        lines.extend(foreign.iter().take(10).map(|&(prefix, keys)| {
            format!("  {} under {}", counted(keys as usize, "key"), quoted(prefix))
        }));
        lines.push("Give --leave PREFIX for each, to leave its keys alone. If the clients store a prefix without hashing it, warm those keys in a run of their own, with --key-prefix.".into());
    } else if !pool.scope.key_prefix.is_empty()
        && fit.all.keys == 0.0
        && total(|survey| survey.listed) > 0
    {
        lines.push(format!("--key-prefix: no key starts with {}.", quoted(&pool.scope.key_prefix)));
    } else {
        return Ok(());
    }
    Err(Failure::Input(lines.join("\n") + "\nNothing was written."))
}

fn identify(pool: &Pool, surveys: &Surveys, old_file: &ServerFile) -> String {
    let mut samples = Vec::new();
    for (node, survey) in surveys {
        let server = pool.nodes_of(OLD).iter().position(|old| old == node);
        let address = server.map(|server| pool.ring(OLD).servers()[server].address());
        samples.extend(survey.samples.iter().filter_map(|key| Some((key, address?))));
    }
    let found = old_file.investigate(&samples).ok();
    let best = found.as_ref().and_then(|found| found.ranking.first());
    let Some(best) = best.filter(|best| best.matches * 10 >= samples.len() * 8) else {
        return "`ketama identify` finds no dialect that explains a sample of them.".into();
    };
    let mut answer = format!(
        "`ketama identify` explains {} of {} sampled keys with dialect={}",
        best.matches,
        samples.len(),
        best.dialect.map_or("libketama".into(), |dialect| dialect.to_string())
    );
    answer.extend(best.spelling.map(|spelling| format!(", {spelling}")));
    if !best.key_prefix.is_empty() {
        answer += &format!(
            " and --key-prefix {}",
            quoted(&[&pool.scope.key_prefix[..], &best.key_prefix].concat())
        );
    }
    answer + "."
}
