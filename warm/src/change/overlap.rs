//! Other changes on the same servers. Those whose scopes share no key with ours do not concern us.

use crate::engine::state::{Engine, Stop};
use crate::host::Host;
use crate::markers::marker::StoredMarker;
use crate::notice::Reason;
use crate::wire::reply::Reply;
use crate::wire::request::Request;

/// The unfinished ones that share keys with ours, each with its marker's key.
async fn overlapping_changes<H: Host>(
    engine: &mut Engine<'_, H>,
) -> Result<Vec<(Vec<u8>, StoredMarker)>, Stop> {
    let nodes = engine.pool().used_nodes();
    let mut changes = Vec::new();
    for key in engine.other_markers().clone() {
        let get = |&node| (node, Request::Get { key: &key, is_use: false });
        let answers = engine.ask(nodes.iter().map(get)).await?;
        let read = |answer: &Option<Reply>| match answer {
            Some(Reply::Item(item)) => StoredMarker::of(item, engine.now()),
            _ => None,
        };
        let newest = answers.iter().filter_map(read).max_by_key(|stored| stored.marker.rank());
        let is_in_our_way = |stored: &StoredMarker| {
            stored.marker.scope.overlaps(engine.pool().scope())
                && (stored.is_live || stored.marker.is_unfinished())
        };
        changes.extend(newest.filter(is_in_our_way).map(|stored| (key, stored)));
    }
    Ok(changes)
}

/// With `--force`, only one that is still running is a reason to refuse.
pub async fn refuse_overlapping_changes<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    for (_, theirs) in overlapping_changes(engine).await? {
        if theirs.is_live || !engine.options().is_forced {
            let by = theirs.marker.origin();
            let key_prefix = theirs.marker.scope.key_prefix;
            return Err(vec![Reason::OverlappingChange { by, key_prefix }]);
        }
    }
    Ok(())
}

pub async fn discard_overlapping_changes<H: Host>(engine: &mut Engine<'_, H>) -> Result<(), Stop> {
    let nodes = engine.pool().used_nodes();
    for (key, theirs) in overlapping_changes(engine).await? {
        if engine.options().is_forced && !theirs.is_live {
            let delete = |&node| (node, Request::Delete { key: &key, cas: None });
            engine.ask(nodes.iter().map(delete)).await?;
        }
    }
    Ok(())
}
