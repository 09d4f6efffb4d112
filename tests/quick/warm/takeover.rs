//! A change that release 2.4.0 left unfinished, from the marker that it wrote.

use std::fs;

use super::{succeed, warm};
use crate::common::cache::{Connection, keys_on, numbered, start_pool};
use crate::common::following::{Following, pause};
use crate::common::story::Site;
use crate::common::vector;

pub const MARKER_KEY: &str = "ketama-warm:change:2d06800538d394c2:1";

#[test]
fn live_it_is_taken_over_with_nothing_stale_and_untouched_keys_kept() {
    let recorded = fs::read_to_string(vector("release-2.4.0").join("marker.json")).unwrap();
    for (has_switched, is_by_hand) in [(false, false), (true, false), (true, true)] {
        let (site, pool, keys) = (Site::new(), start_pool(2), numbered("key:", 100));
        // Labels, which are never looked up.
        site.write("old", "old.invalid:1 1\n");
        site.write("new", "new.invalid:1 1\n");
        let marker = recorded.replace("switched\":false", &format!("switched\":{has_switched}"));
        let [mut old, mut new] = [0, 1].map(|side| Connection::to(&pool[side].address));
        for server in [&mut old, &mut new] {
            server.fill(&keys);
            server.set(MARKER_KEY, &marker);
        }
        old.set("key:0", "later");
        old.ask("delete key:1");
        if has_switched {
            new.set("key:2", "later");
            new.ask("delete key:3");
        }
        let arguments = format!(
            "old new --connect-to old.invalid:1={} --connect-to new.invalid:1={}",
            pool[0].address, pool[1].address
        );
        if is_by_hand {
            succeed(&site, &format!("{arguments} --finish"));
        } else {
            Following::around(warm(&site, &arguments).args(["--quiet-for", "1"]), "true")
                .wait_for_the_finish(pause);
        }
        let touched = if has_switched { 4 } else { 2 };
        assert!(keys[..touched].iter().all(|key| new.get(key).as_ref() != Some(key)));
        assert!(keys[touched..].iter().all(|key| new.get(key).as_ref() == Some(key)));
        assert!(keys_on(&pool[0].address).is_empty());
    }
}
