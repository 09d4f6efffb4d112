//! The mistakes that would lose data, and that a survey can show before anything is written.

use super::journal::{Mark, Record, Stage};
use super::pool::Pool;
use super::report::items;
use super::survey::Survey;
use crate::io::output::Failure;
use crate::memcached::meta::{Item, Stored};

pub fn stop<E: From<Failure>>(message: String) -> Result<(), E> {
    Err(Failure::Input(message).into())
}

/// One server under two addresses would be copied onto itself and then emptied.
pub fn refuse_aliases(pool: &Pool, surveys: &[Survey]) -> Result<(), Failure> {
    for (node, survey) in surveys.iter().enumerate() {
        let is_twin = |other: &usize| surveys[*other].stats.is_same_process(&survey.stats);
        let twins: Vec<usize> = (0..node).filter(is_twin).collect();
        if twins.is_empty() {
            continue;
        }
        // Servers in containers may well share a process id and a start time.
        let key = format!("ketama-warm-probe-{}-{node}", std::process::id());
        let mut connection = pool.connect(node)?;
        connection.ask_to_store(key.as_bytes(), &Item::default(), 600, None);
        let Stored::With(cas) = connection.stored()? else {
            return Err(connection.fault(&format!("stores nothing: {}", connection.last_line())));
        };
        let mut alias = None;
        for twin in twins {
            let mut other = pool.connect(twin)?;
            other.ask_for(key.as_bytes(), false);
            alias = alias.or(other.item()?.map(|_| twin));
        }
        connection.ask_to_delete(key.as_bytes(), cas);
        connection.deleted()?;
        if let Some(alias) = alias {
            return stop(format!(
                "{} and {} are one server; give it one address in both files",
                pool.name(alias),
                pool.name(node)
            ));
        }
    }
    Ok(())
}

/// A first pass takes the old ring for the truth, which would undo what clients did on the new one.
pub fn refuse_after_the_switch(
    surveys: &[Survey],
    record: Option<&Record>,
    moving: u64,
) -> Result<(), Failure> {
    let total = |count: fn(&Survey) -> u64| surveys.iter().map(count).sum::<u64>();
    let (arrived, lately) = (total(|survey| survey.arrived), total(|survey| survey.arrived_lately));
    let seems_done = arrived > 10 * moving;
    let evidence = match record.map(|record| record.stage) {
        Some(Stage::Copied) if lately > 0 => {
            format!(
                "clients have written {} by the new ring since the last pass. If they have switched, run --finish",
                items(lately)
            )
        }
        Some(Stage::Finishing) => "--finish was begun and did not end. Run it again".into(),
        Some(Stage::Finished) if seems_done => "this change has been finished already".into(),
        None if seems_done && arrived >= 20 => format!(
            "the pool seems to follow the new ring already: that explains {}, and only {moving} would move. Check the order of the two files",
            items(arrived)
        ),
        _ => return Ok(()),
    };
    stop(format!(
        "{evidence}. If every client does use the old ring, --force starts afresh from it. Nothing was written."
    ))
}

/// Turning an unfinished change round takes its copies for the truth. That is safe only if its
/// originals, which are the arrivals now, have not changed since.
pub fn refuse_to_undo_writes(
    pool: &Pool,
    surveys: &[Survey],
    unfinished: &Record,
) -> Result<(), Failure> {
    let is_unchanged = |(node, survey): (usize, &Survey)| {
        let mark = unfinished.mark(&pool.name(node), &survey.stats);
        let had_no_deletes = |mark: &Mark| {
            (mark.stats.removals, mark.stats.flushes)
                == (survey.stats.removals, survey.stats.flushes)
        };
        survey.arrived_lately == 0
            && (!pool.new_nodes.contains(&node) || mark.is_some_and(had_no_deletes))
    };
    if unfinished.stage == Stage::Copied && surveys.iter().enumerate().all(is_unchanged) {
        return Ok(());
    }
    stop("the opposite change was warmed but not finished, so this could replace live items with older copies. If the clients never switched, there is nothing to undo. If they did, first run that change with --finish. Nothing was written.".into())
}
