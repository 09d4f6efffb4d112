//! Several changes on the same servers, and markers that are not ours.

use ketama_warm::{Mode, NEW, OLD, Options, Reason};

use super::{patient, pool};
use crate::simulation::options;

fn under(prefix: &str, mut command: Options) -> Options {
    command.scope.key_prefix = prefix.into();
    command
}

fn leaving(prefix: &str, mut command: Options) -> Options {
    command.scope.leave.push(prefix.into());
    command
}

#[test]
fn changes_whose_scopes_share_no_key_run_side_by_side() {
    let mut simulation = pool();
    let sessions: Vec<String> = (0..40).map(|number| format!("id{number}")).collect();
    let rings = simulation.rings.clone();
    let owner = |ring, id: &String| rings.owner(ring, id.as_bytes());
    for id in &sessions {
        simulation.send(owner(OLD, id), &format!("set session:{id} 0 0 1\r\nx"));
    }
    let application = simulation.start(leaving("session:", options(Mode::Follow)), 1);
    let other = simulation.start(under("session:", patient()), 2);
    simulation.run_until("both are ready", |it| it.is_ready(application) && it.is_ready(other));
    simulation.switch_and_finish(application);
    assert!(simulation.is_ready(other));
    let world = simulation.world();
    for (id, ring) in sessions.iter().flat_map(|id| [(id, OLD), (id, NEW)]) {
        let key = format!("session:{id}");
        assert!(world.servers[owner(ring, id)].memcached.peek(key.as_bytes()).is_some());
    }
}

#[test]
fn scopes_that_overlap_refuse_each_other() {
    for [first, second] in [["", "k"], ["k", ""]] {
        // With one server in each ring, the prefix changes no key's place.
        let mut simulation = crate::simulation::Simulation::new(1, [vec![0], vec![1]], 40, 40);
        let pid = simulation.follow(under(first, patient()));
        let notice = simulation.refusal(under(second, patient()), 2);
        assert!(matches!(notice.reason, Reason::OverlappingChange { .. }), "{notice:?}");
        simulation.run_for(2000);
        assert!(simulation.is_ready(pid));
    }
}

#[test]
fn a_marker_that_cannot_be_understood_is_refused_with_advice_that_works() {
    let mut simulation = pool();
    simulation.copy(patient());
    for server in &mut simulation.world().servers {
        for (_, item) in server.memcached.items.iter_mut().filter(|it| it.0.starts_with(b"ketama"))
        {
            item.value = br#"{"format":99}"#.into();
        }
    }
    let mut notice = simulation.refusal(options(Mode::Follow), 0);
    assert!(matches!(notice.reason, Reason::UnknownMarker { .. }));
    let mut command = notice.advice.remove(0).command;
    // With the marker goes the knowledge of which items are copies.
    command = simulation.refusal(command, 0).advice.remove(0).command;
    let pid = simulation.follow(command);
    simulation.switch_and_finish(pid);
    assert_eq!(simulation.misses(NEW)[0], 0);
}
